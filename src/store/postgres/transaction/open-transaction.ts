import type { Connection } from "../connection/connector.js";
import { type DatabaseIdentity, type IdentityRow, tablesSql } from "../connection/identity.js";
import { type Session, StatementOutage, TRANSACTION_TIME } from "../session.js";
import { lockSpace, SERVER_TRANSACTION_LOCK } from "./advisory-locks.js";
import { DURABLE_COMMIT, transactionSettings } from "./settings.js";
import { StatementBatch } from "./statement-batch.js";

const LOCAL_SETTINGS = transactionSettings("transaction");

/** After this long, a transaction reads the time again. It is less than any gap that is taken for a clock step. */
const STALE_TIME_MS = 500;
const PRESENT_TIME = "SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint";

export interface TransactionParams {
  readonly schema: string;
  readonly identity: DatabaseIdentity;
  /** The clock to use instead of the database's, if any. */
  readonly ownTime: (() => number) | undefined;
}

/**
 * One run of a transaction on one connection. The statements of one tick are sent as one batch, so a typical
 * transaction takes two round trips: BEGIN goes out with the reads, and the writes go out with COMMIT.
 *
 * That is safe because PostgreSQL does not commit if an earlier statement has failed. So whatever can make a write fail
 * must be checked by the write itself, in SQL.
 */
export class OpenTransaction implements Session {
  readonly schema: string;
  readonly ownTime: number | undefined;
  readonly isRerun: boolean;
  /** Resolves once the transaction has begun, and its time is known. */
  readonly begun: Promise<void>;
  readonly #connection: Connection;
  readonly #checks: Promise<unknown>[] = [];
  readonly #writes: Promise<unknown>[] = [];
  readonly #afterCommit: (() => void)[] = [];
  /** The statements that will be sent at the end of this tick. */
  #batch: StatementBatch | undefined;
  readonly #ownClock: TransactionParams["ownTime"];
  #now: number | undefined;
  #timeAskedAt = performance.now();
  #catchingUp: Promise<void> | undefined;
  #mayHaveCommitted = false;
  #hasEnded = false;

  /**
   * Sends BEGIN. Behind a pooler no setting outlives a transaction, and the next one may run on another host. So there
   * each transaction applies its own settings and checks its host.
   */
  constructor(connection: Connection, { schema, identity, ownTime }: TransactionParams, isRerun = false) {
    this.#connection = connection;
    this.schema = schema;
    this.#ownClock = ownTime;
    this.ownTime = ownTime?.();
    this.isRerun = isRerun;
    const markAndReadTime = `
      SELECT ${TRANSACTION_TIME}, ${tablesSql(schema)}, ${DURABLE_COMMIT},
        pg_advisory_xact_lock_shared(${lockSpace(schema)}, ${SERVER_TRANSACTION_LOCK})`;
    const results = Promise.all([
      this.#send("BEGIN ISOLATION LEVEL READ COMMITTED", [], true),
      connection.isPooled && this.#send(LOCAL_SETTINGS),
      connection.isPooled && this.#send<IdentityRow>(identity.sql),
      this.#send<[now: number, tablesId: number, format: number]>(markAndReadTime, [], true),
    ]);
    this.begun = handled(
      results.then(([, , hosts, [row]]) => {
        const [now, tablesId, format] = row as [number, number, number];
        if (hosts) identity.checkHost(hosts[0] as IdentityRow);
        identity.checkTables(tablesId, format);
        this.#now = this.ownTime ?? now;
      }),
    );
  }

  get now(): number {
    if (this.#now === undefined)
      throw new Error("a transaction that starts with a read used its time before that read");
    return this.#now;
  }

  get hasBegun(): boolean {
    return this.#now !== undefined;
  }

  /** True if COMMIT has been sent, and the database has not said that it failed. */
  get mayHaveCommitted(): boolean {
    return this.#mayHaveCommitted;
  }

  readonly rows = <Row extends unknown[]>(sql: string, values?: unknown[]): Promise<Row[]> =>
    this.#withTime(this.#send(sql, values));

  readonly preparedRows = <Row extends unknown[]>(sql: string, values?: unknown[]): Promise<Row[]> =>
    this.#withTime(this.#send(sql, values, true));

  readonly write = (sql: string, values: unknown[]): void => {
    // If BEGIN were to fail, the write would be committed by itself.
    if (!this.hasBegun) throw new Error("a transaction that starts with a read wrote before that read");
    this.#writes.push(handled(this.#send(sql, values, true)));
  };

  readonly check = (check: Promise<unknown>): void => void this.#checks.push(handled(check));

  readonly afterCommit = (callback: () => void): void => void this.#afterCommit.push(callback);

  /** Runs `work`, and commits. After a statement fails, every later one fails too, so only the first error is thrown. */
  async run<T>(work: (session: Session) => Promise<T>): Promise<T> {
    let result: T;
    try {
      result = await work(this);
    } catch (error) {
      // The work may have failed only because a statement that it did not await did, or a cached queue was out of date.
      await Promise.all([this.begun, ...this.#checks, ...this.#writes]);
      throw error;
    }
    await Promise.all([this.begun, ...this.#checks]);
    this.#mayHaveCommitted = true;
    const committed = handled(this.#end("COMMIT"));
    try {
      await Promise.all(this.#writes);
    } catch (error) {
      if (error instanceof StatementOutage) this.#mayHaveCommitted = false;
      throw error;
    }
    await committed;
    for (const callback of this.#afterCommit) callback();
    return result;
  }

  /** Returns false if the connection is broken. */
  rollBack(): Promise<boolean> {
    return this.#end("ROLLBACK").then(
      () => true,
      () => false,
    );
  }

  /**
   * Returns a read's result once its caller may use the time. A statement that was sent with BEGIN counts only if BEGIN
   * succeeded. A read that has waited for a lock may show what later transactions have written, so the time catches up
   * first. Otherwise their times would seem to lie in the future, as they do after the clock has stepped back.
   */
  async #withTime<T>(result: Promise<T>): Promise<T> {
    const value = this.hasBegun ? await result : (await Promise.all([this.begun, result]))[1];
    if (performance.now() - this.#timeAskedAt >= STALE_TIME_MS) {
      this.#timeAskedAt = performance.now();
      // If this fails, the transaction cannot commit, and another statement's error gives the cause.
      this.#catchingUp = this.#catchUp().catch(() => {});
    }
    if (this.#catchingUp !== undefined) await this.#catchingUp;
    return value;
  }

  async #catchUp(): Promise<void> {
    const present = this.#ownClock?.() ?? (await this.#send<[number]>(PRESENT_TIME))[0]?.[0];
    this.#now = Math.max(this.now, present as number);
  }

  #end(sql: "COMMIT" | "ROLLBACK"): Promise<unknown> {
    this.#hasEnded = true;
    return this.#currentBatch().add(sql, [], true);
  }

  #send<Row extends unknown[]>(sql: string, values: unknown[] = [], isPrepared = false): Promise<Row[]> {
    // If one branch of the work throws, another may still be running. Its statements would be committed by themselves,
    // or become part of the next transaction on this connection.
    if (this.#hasEnded) return Promise.reject(new Error("a statement was sent after its transaction had ended"));
    return this.#currentBatch().add(sql, values, isPrepared) as Promise<Row[]>;
  }

  #currentBatch(): StatementBatch {
    if (this.#batch === undefined) {
      const batch = new StatementBatch(this.#connection);
      this.#batch = batch;
      process.nextTick(() => {
        this.#batch = undefined;
        this.#connection.client.query(batch);
      });
    }
    return this.#batch;
  }
}

/** Marks a promise as handled, so that a failure before it is awaited does not count as an unhandled rejection. */
function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}
