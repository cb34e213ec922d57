import { type Stopwatch, startStopwatch } from "../../core/runtime/clock.js";
import type { Transaction, TransactionOptions } from "../../store/store.js";
import type { Context } from "../context.js";
import { changeTasks } from "./change-tasks.js";
import type { Ledger } from "./ledger.js";

/** After this many runs a transaction commits however late it is, so that a slow store still serves its callers. */
const MOST_RUNS = 3;

/** A transaction that took less than this has not waited for anything, so another run would be no quicker. */
const SHORTEST_WAIT_MS = 100;

interface Leasing<T> extends TransactionOptions {
  /** `age` gives the most time that can have passed since the leases began. It stays valid after the commit. */
  work(tx: Transaction, ledger: Ledger, age: Stopwatch): Promise<T>;
  /** Returns the length of the shortest lease that the work has granted, or `Infinity` if it has granted none. */
  shortestLeaseMs(result: T): number;
}

class TooLate extends Error {}

/**
 * Runs a transaction that grants leases. They begin at the transaction's time, which may be from before a wait for a
 * lock. If half of a lease has gone by the end of the work, the transaction is rolled back and runs again, so its
 * tasks lose no attempt and its queue no token.
 */
export async function leaseInTime<T>(context: Context, leasing: Leasing<T>): Promise<T> {
  for (let runs = 1; ; runs++) {
    const sinceCall = startStopwatch(context.clock);
    const work = async (tx: Transaction, ledger: Ledger): Promise<T> => {
      // A transaction that starts with a read gets its time only now, so its wait for a turn does not age the leases.
      const age = leasing.startsWithRead ? startStopwatch(context.clock) : sinceCall;
      const result = await leasing.work(tx, ledger, age);
      const ageMs = age();
      if (runs < MOST_RUNS && ageMs > SHORTEST_WAIT_MS && ageMs > leasing.shortestLeaseMs(result) / 2) {
        throw new TooLate();
      }
      return result;
    };
    try {
      return await changeTasks(context, work, { startsWithRead: leasing.startsWithRead });
    } catch (error) {
      if (!(error instanceof TooLate)) throw error;
    }
  }
}
