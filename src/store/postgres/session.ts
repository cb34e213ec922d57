import pg from "pg";
import { messageOf, ServiceError } from "../../core/errors.js";

/** One open transaction, through which the tables run their statements. */
export interface Session {
  /** The schema's name, quoted for use in SQL. */
  readonly schema: string;
  /** The transaction's time. It is not known until a statement has returned, so statements use `nowSql`, its start. */
  readonly now: number;
  /** The time at which the transaction began by a clock that it uses instead of the database's, if any. */
  readonly ownTime: number | undefined;
  /** True if an earlier run of the transaction conflicted with another transaction. */
  readonly isRerun: boolean;
  /** Runs a statement that is too rare to be worth keeping. */
  rows<Row extends unknown[]>(sql: string, values?: unknown[]): Promise<Row[]>;
  /** Runs a statement that the connection keeps for reuse, unless it goes through a connection pooler. */
  preparedRows<Row extends unknown[]>(sql: string, values?: unknown[]): Promise<Row[]>;
  /** Sends a prepared statement whose result is not needed. If it fails, the transaction fails when it commits. */
  write(sql: string, values: unknown[]): void;
  /** Makes the transaction wait for `check` before it commits, and fail with its error instead of any other. */
  check(check: Promise<unknown>): void;
  /** Calls back once the transaction is known to have committed. */
  afterCommit(callback: () => void): void;
}

/** The SQL for the database's time at the start of the transaction, in milliseconds. */
export const TRANSACTION_TIME = "floor(extract(epoch FROM now()) * 1000)::bigint";

/** Returns the SQL for the time at which a session began. The parameter's value must be the session's `ownTime`. */
export function nowSql(ownTimeParameter: string): string {
  return `coalesce(${ownTimeParameter}::bigint, ${TRANSACTION_TIME})`;
}

/** The transaction conflicted with another transaction. It has changed nothing, so it can safely run again. */
export class Conflict extends Error {}

/** The connection failed, or the database cannot take work now. */
export class Outage extends Error {}

/** The database itself has failed a statement for an outage, so a later COMMIT has certainly had no effect. */
export class StatementOutage extends Outage {}

/** The database responds, but it cannot serve as the store until someone repairs it. */
export class StoreFault extends StatementOutage {
  /** The statement that met the fault, if it was part of a transaction. It is private so that no log shows its values. */
  readonly #statement: FailedStatement | undefined;

  constructor(message: string, statement?: FailedStatement) {
    super(message);
    this.#statement = statement;
  }

  get statement(): FailedStatement | undefined {
    return this.#statement;
  }
}

export interface FailedStatement {
  readonly sql: string;
  readonly values: readonly unknown[];
}

const { prepareValue } = (pg as unknown as { utils: { prepareValue(value: unknown): string | Buffer | null } }).utils;
const BIGINT = 20;

/** Returns the parser for a column's type. Every bigint in the store fits in a JavaScript number. */
export function parserOf(typeId: number): (text: string) => unknown {
  return typeId === BIGINT ? Number : pg.types.getTypeParser(typeId);
}

const TYPES = { getTypeParser: parserOf } as pg.CustomTypesConfig;

/** `timeoutMs` is how long to wait for the result before the connection is closed. There is no limit by default. */
export async function query<Row extends unknown[]>(
  client: pg.ClientBase,
  text: string,
  values?: unknown[],
  timeoutMs?: number,
): Promise<Row[]> {
  try {
    const result = await client.query<Row>({
      text,
      values: values?.map(parameterOf),
      rowMode: "array",
      types: TYPES,
      query_timeout: timeoutMs,
    } as pg.QueryArrayConfig);
    // A text with several statements gives one result for each statement. Only the last result is used.
    return ([result].flat().at(-1) as typeof result).rows;
  } catch (error) {
    throw classified(error);
  }
}

/**
 * The settings by which PostgreSQL reads and writes the store's values. A role or a database may have others. The last
 * one lets writes pass the triggers of migration 3.
 */
export const VALUE_SETTINGS = {
  array_nulls: "on",
  extra_float_digits: "3",
  quote_all_identifiers: "off",
  "leasehold.checks_format": "on",
} as const;

/**
 * Begins a transaction that may take as long as it needs, whatever timeouts the role or the database sets. It has no
 * snapshot yet, so it can still take locks before it reads.
 */
export async function beginWithoutTimeouts(client: pg.ClientBase, mode: string): Promise<void> {
  const [[hasTransactionTimeout]] = (await query(
    client,
    "SELECT current_setting('transaction_timeout', true) IS NOT NULL",
  )) as [[boolean]];
  const timeouts = [
    "statement",
    "lock",
    "idle_in_transaction_session",
    ...(hasTransactionTimeout ? ["transaction"] : []),
  ];
  const settings = [...timeouts.map((name) => [`${name}_timeout`, "0"]), ...Object.entries(VALUE_SETTINGS)];
  await query(client, `BEGIN ${mode}; ${settings.map(([name, value]) => `SET LOCAL ${name} = ${value}`).join("; ")}`);
}

/**
 * Returns a value in the form that it has on the wire. The driver would quote the items of an array one by one. That is
 * seldom needed, because the JSON of a flat array without escapes differs from the literal only in its brackets.
 */
export function parameterOf(value: unknown): string | Buffer | null {
  const isFlat = Array.isArray(value) && value.every((item) => typeof item !== "object" || item === null);
  const json = isFlat ? JSON.stringify(value) : undefined;
  return json === undefined || json.includes("\\") ? prepareValue(value) : `{${json.slice(1, -1)}}`;
}

/** The SQLSTATE codes for a serialization failure and a deadlock. */
const CONFLICTS = /^(40001|40P01)$/;
const UNIQUE_VIOLATION = "23505";
const DISK_FULL = "53100";
/**
 * The SQLSTATE codes that count as an outage: a connection error (08), too few resources (53), a shutdown or statement
 * timeout (57), a transaction that timed out (25P03 and 25P04), and a lock timeout (55P03).
 */
const OUTAGES = /^(08|53|57|25P03|25P04|55P03)/;
/**
 * The SQLSTATE codes of a `StoreFault`: an I/O error (58), a read-only database (25006), a missing schema, table or
 * privilege (3F000, 42P01 and 42501), and a damaged table or index (XX001 and XX002).
 */
const STORE_FAULTS = /^(58|25006|3F000|42P01|42501|XX001|XX002)/;

/** Translates an error of the driver into one that says whether the transaction may run again. */
export function classified(error: unknown, statement?: FailedStatement): unknown {
  if (!(error instanceof pg.DatabaseError)) return outage(error);
  const code = error.code ?? "";
  if (CONFLICTS.test(code)) return new Conflict(error.message);
  if (code === DISK_FULL) return new ServiceError("DISK_FULL", "the database's disk has no room left");
  if (code === UNIQUE_VIOLATION && ["task_names", "request_ids", "workflows", "schedules"].includes(error.table ?? ""))
    return new Conflict("a name or a request's id was taken meanwhile");
  // A pooler reports the loss of its own connection in class 08, and then nothing is known of what the database did.
  if (OUTAGES.test(code)) return code.startsWith("08") ? outage(error) : new StatementOutage(error.message);
  // The driver's error is replaced, because its detail may contain a whole row, and a payload must never reach the log.
  const message = `${error.message} (SQLSTATE ${code})`;
  return STORE_FAULTS.test(code) ? new StoreFault(message, statement) : new Error(message);
}

export function outage(error: unknown): Outage {
  // Connecting to a host with several addresses fails with an AggregateError, which has a code but no message.
  return new Outage(messageOf(error) || String((error as NodeJS.ErrnoException).code));
}
