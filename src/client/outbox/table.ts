import { clientError, LeaseholdError } from "../error.js";
import { messageOf } from "../thrown.js";
import { FORMAT, type RefusedRow } from "./row.js";

/** The operations that differ between SQLite and PostgreSQL. */
export interface Sql {
  /** Runs a statement that returns rows, with a `?` for each value. */
  rows(statement: string, values: readonly (string | number)[]): Promise<unknown[]>;
  /** Returns an SQL condition that is false while the connection may see rows that are not committed. */
  outsideTransaction(): string;
}

export interface Row {
  readonly name: string;
  readonly task: string;
  readonly failures: number | bigint;
}

export function schema(serialKey: string): string {
  return `
    CREATE TABLE IF NOT EXISTS leasehold_outbox (
      id ${serialKey},
      name TEXT NOT NULL UNIQUE,
      format INTEGER NOT NULL,
      task TEXT NOT NULL,
      failures INTEGER NOT NULL DEFAULT 0,
      retry_at BIGINT NOT NULL DEFAULT 0,
      refusal TEXT
    );
    CREATE INDEX IF NOT EXISTS leasehold_outbox_due ON leasehold_outbox (retry_at, id) WHERE refusal IS NULL;`;
}

/**
 * Wraps a database error for the relay and for the methods on refused tasks. `add` does not use this, because an
 * application's transaction retry loop needs to see the driver's own errors.
 */
export function databaseError(error: unknown): LeaseholdError {
  if (error instanceof LeaseholdError) return error;
  return clientError("TRANSIENT_ERROR", `the outbox's database failed: ${messageOf(error)}`, error);
}

/**
 * Reads and updates the committed rows. A relay does not lock the rows that it sends. The server accepts each name only
 * once, so it is harmless if two relays send the same row, and a relay that dies blocks nothing.
 *
 * The relay's statements do nothing if they happen to run inside the application's transaction.
 */
export class OutboxTable {
  readonly #sql: Sql;

  constructor(sql: Sql) {
    this.#sql = sql;
  }

  /** Returns the rows that are due. New rows come first, so that failing rows cannot delay them. */
  due(now: number, limit: number): Promise<Row[]> {
    return this.#rows(
      `SELECT name, task, failures FROM leasehold_outbox WHERE ${this.#pending()} AND retry_at <= ?
       ORDER BY retry_at, id LIMIT ?`,
      [now, limit],
    );
  }

  async clear(names: readonly string[]): Promise<void> {
    if (names.length === 0) return;
    await this.#rows(
      `DELETE FROM leasehold_outbox WHERE name IN (${names.map(() => "?").join()})
       AND ${this.#sql.outsideTransaction()} RETURNING name`,
      names,
    );
  }

  async postpone(name: string, retryAt: number): Promise<void> {
    await this.#changes(
      `UPDATE leasehold_outbox SET failures = failures + 1, retry_at = ? WHERE name = ? AND ${this.#pending()}`,
      [retryAt, name],
    );
  }

  /** Marks a row as refused. If several relays do so for the same row, only one of them gets `true`. */
  refuse(name: string, refusal: string): Promise<boolean> {
    return this.#changes(`UPDATE leasehold_outbox SET refusal = ? WHERE name = ? AND ${this.#pending()}`, [
      refusal,
      name,
    ]);
  }

  refused(limit: number): Promise<RefusedRow[]> {
    return this.#rows(
      "SELECT name, task, refusal FROM leasehold_outbox WHERE refusal IS NOT NULL ORDER BY id LIMIT ?",
      [limit],
    );
  }

  retry(name: string): Promise<boolean> {
    return this.#changes(
      "UPDATE leasehold_outbox SET refusal = NULL, failures = 0, retry_at = 0 WHERE name = ? AND refusal IS NOT NULL",
      [name],
    );
  }

  discard(name: string): Promise<boolean> {
    return this.#changes("DELETE FROM leasehold_outbox WHERE name = ? AND refusal IS NOT NULL", [name]);
  }

  #pending(): string {
    return `refusal IS NULL AND format <= ${FORMAT} AND ${this.#sql.outsideTransaction()}`;
  }

  async #changes(statement: string, values: readonly (string | number)[]): Promise<boolean> {
    return (await this.#rows(`${statement} RETURNING name`, values)).length > 0;
  }

  async #rows<T>(statement: string, values: readonly (string | number)[]): Promise<T[]> {
    try {
      return (await this.#sql.rows(statement, values)) as T[];
    } catch (error) {
      throw databaseError(error);
    }
  }
}
