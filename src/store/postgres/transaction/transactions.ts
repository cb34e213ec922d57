import { messageOf, ServiceError } from "../../../core/errors.js";
import type { TransactionOptions } from "../../store.js";
import type { Connection } from "../connection/connector.js";
import type { ConnectionPool } from "../connection/pool.js";
import { Conflict, Outage, type Session, StoreFault } from "../session.js";
import { OpenTransaction, type TransactionParams } from "./open-transaction.js";
import { applySessionSettings, QUERY_TIMEOUT_MS, transactionSettings } from "./settings.js";

const MAX_RUNS = 20;
const SESSION_SETTINGS = transactionSettings("session");

export interface RunOptions extends TransactionOptions {
  readonly access: "read" | "write";
}

export interface TransactionsParams extends TransactionParams {
  readonly pool: ConnectionPool;
  /** Returns the cause of the current outage. While there is one, calls fail at once instead of waiting for a timeout. */
  outage(): string | undefined;
  onFault(fault: StoreFault): void;
}

type Work<T> = (session: Session) => Promise<T>;

/** The connection turned out to be broken before the transaction began, so another connection can run it. */
class BrokenConnection extends Outage {}

/** Runs a transaction on one of the pool's connections, and retries it if it conflicts with another. */
export async function runTransaction<T>(params: TransactionsParams, work: Work<T>, options: RunOptions): Promise<T> {
  for (let runs = 1; ; runs++) {
    try {
      const cause = params.outage();
      if (cause !== undefined) throw new Outage(cause);
      return await params.pool.use((connection) => runOnce(params, connection, work, options, runs > 1));
    } catch (error) {
      if ((error instanceof Conflict || error instanceof BrokenConnection) && runs < MAX_RUNS) continue;
      if (error instanceof Conflict)
        throw new ServiceError("TRANSIENT_ERROR", `the database is too busy: ${error.message}`);
      if (error instanceof Outage) throw new ServiceError("TRANSIENT_ERROR", `the database is away: ${error.message}`);
      throw error;
    }
  }
}

async function runOnce<T>(
  params: TransactionsParams,
  connection: Connection,
  work: Work<T>,
  options: RunOptions,
  isRerun: boolean,
): Promise<T> {
  let tx: OpenTransaction | undefined;
  try {
    await applySessionSettings(connection, SESSION_SETTINGS, QUERY_TIMEOUT_MS);
    tx = new OpenTransaction(connection, params, isRerun);
    if (!options.startsWithRead) await tx.begun;
    return await tx.run(work);
  } catch (error) {
    if (error instanceof Outage || !(await tx?.rollBack())) params.pool.discard(connection, messageOf(error));
    if (!(error instanceof Outage)) throw error;
    if (error instanceof StoreFault) params.onFault(error);
    // The database or a firewall may close an idle connection at any moment, such as for `idle_session_timeout`.
    if (!tx?.hasBegun) throw new BrokenConnection(error.message);
    if (!tx.mayHaveCommitted || options.access === "read") throw error;
    throw new ServiceError("OUTCOME_UNKNOWN", `the database did not confirm the commit: ${error.message}`);
  }
}
