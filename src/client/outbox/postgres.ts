import * as is from "../arguments.js";
import { hasMethods, type Outbox, outboxOn } from "./outbox.js";
import { newRow, noTransaction, type OutboxTaskSpec } from "./row.js";
import { databaseError, schema } from "./table.js";

/** The part of a `pg` client that the outbox uses. */
interface PostgresConnection {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

interface PostgresPool extends PostgresConnection {
  readonly totalCount: number;
}

export interface PostgresOutbox extends Outbox {
  /** Adds a task to the transaction that is open on `connection`, and resolves with the task's name. */
  add(connection: PostgresConnection, queue: string, spec?: OutboxTaskSpec): Promise<string>;
}

const isPool = (value: unknown): boolean => hasMethods(value, "query") && "totalCount" in (value as object);
const aPool = is.must("a pg Pool", isPool);
const aConnection = is.must(
  "the pg client that holds the transaction (a Pool holds none)",
  (value) => hasMethods(value, "query") && !isPool(value),
);

/** The lock is needed because processes that start together can collide, even with `IF NOT EXISTS`. */
const CREATE = `
  SELECT pg_advisory_xact_lock(hashtext('leasehold_outbox'));
  ${schema("BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY")}`;

/** A setting that `add` makes until the end of its transaction, so that a relay can tell that it is inside one. */
const HAS_ADDED = "leasehold.outbox_tasks";

/** Inserts a task, unless the transaction with the id `$1` has ended. */
const ADD = `
  INSERT INTO leasehold_outbox (name, format, task)
  SELECT $2, $3, $4 WHERE txid_current()::text = $1
  RETURNING set_config('${HAS_ADDED}', '1', true)`;

/** Opens the outbox of a PostgreSQL database, and creates its table if needed. Relays use connections from `pool`. */
export async function openPostgresOutbox(pool: PostgresPool): Promise<PostgresOutbox> {
  aPool(pool, "pool");
  try {
    // Check for the table first, so that a role that may not create tables can open an existing outbox.
    if ((await textOf(pool, "SELECT to_regclass('leasehold_outbox')::text AS value")) === null)
      await pool.query(CREATE);
  } catch (error) {
    throw databaseError(error);
  }
  return {
    ...outboxOn({
      rows: async (statement, values) => (await pool.query(numbered(statement), [...values])).rows,
      // An application may have given a connection back to the pool in the middle of a transaction.
      outsideTransaction: () => `NOT EXISTS (SELECT WHERE current_setting('${HAS_ADDED}', true) <> '')`,
    }),
    add,
  };
}

async function add(connection: PostgresConnection, queue: string, spec: OutboxTaskSpec = {}): Promise<string> {
  aConnection(connection, "connection");
  const { name, format, task } = newRow(queue, spec);
  // Two statements have the same transaction id only inside a transaction. Comparing the ids also detects a rollback
  // between the two.
  const transaction = await textOf(connection, "SELECT txid_current()::text AS value");
  const { rows } = await connection.query(ADD, [transaction, name, format, task]);
  if (rows.length === 0) throw noTransaction();
  return name;
}

async function textOf(connection: PostgresConnection, statement: string): Promise<string | null> {
  const { rows } = await connection.query(statement);
  return (rows[0] as { value: string | null }).value;
}

function numbered(statement: string): string {
  let count = 0;
  return statement.replaceAll("?", () => `$${++count}`);
}
