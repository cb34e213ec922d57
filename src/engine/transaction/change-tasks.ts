import { ServiceError } from "../../core/errors.js";
import type { Transaction, TransactionOptions } from "../../store/store.js";
import { Ledger, type LedgerContext } from "./ledger.js";

/**
 * Runs `work` in a write transaction with a new ledger, and tells the metrics and the log after the commit. What is
 * kept of finished tasks must not stop them from finishing. So if the disk is full, the work runs again, and keeps less.
 */
export async function changeTasks<T>(
  context: LedgerContext,
  work: (tx: Transaction, ledger: Ledger) => Promise<T>,
  options?: TransactionOptions,
  isDiskFull = false,
): Promise<T> {
  let ledger: Ledger | undefined;
  try {
    const result = await context.store.write(async (tx) => {
      ledger = new Ledger(tx, context, isDiskFull);
      const value = await work(tx, ledger);
      await ledger.close();
      return value;
    }, options);
    ledger?.reportTo(context);
    return result;
  } catch (error) {
    const mayFit = error instanceof ServiceError && error.reason === "DISK_FULL" && !isDiskFull && ledger?.hasKeptTask;
    if (mayFit) return changeTasks(context, work, options, true);
    ledger?.reportRefusalsTo(context);
    throw error;
  }
}
