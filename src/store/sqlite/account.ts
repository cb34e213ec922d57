import type { Database } from "better-sqlite3";
import { firstFreeTaskId, IDS_PER_MS } from "../../core/tasks/task-name.js";
import type { Account, AccountTable, SigningKey } from "../store.js";

// These are the two tables that have only one row: the account, and the key that signs push requests.
//
// Writing the account's row would cost every commit another page. So the row has only the bytes that no queue counts,
// each total is the row's plus those of all the queues, and the totals are kept in memory.

const ofQueues = (column: string): string => `(SELECT coalesce(sum(${column}), 0) FROM task_queues)`;

/** The SQL for the account's totals, by the names of their columns. */
export const ACCOUNT_TOTALS = {
  used_bytes: `used_bytes + ${ofQueues("bytes")}`,
  failed_bytes: `failed_bytes + ${ofQueues("failed_bytes")}`,
} as const;

/** Puts right a row into which the whole totals have been copied. */
export const DEDUCT_QUEUES = `
  UPDATE account SET used_bytes = used_bytes - ${ofQueues("bytes")}, failed_bytes = failed_bytes - ${ofQueues("failed_bytes")}`;

/** The row's next id is this far ahead of the ids in use, so that it too is seldom written. A restart skips these. */
const SPARE_IDS = 100 * IDS_PER_MS;

interface Totals {
  readonly limitBytes: number;
  usedBytes: number;
  failedBytes: number;
}

interface CachedAccountTable extends AccountTable {
  /** The caller must call this before each transaction. */
  begin(): void;
  /** The caller must call this after a rollback, of the last transaction alone or of its whole group. */
  undo(isWholeGroup: boolean): void;
}

export function accountTable(db: Database, now: () => number): CachedAccountTable {
  const select = db.prepare<[], Totals>(`
    SELECT limit_bytes AS limitBytes, ${ACCOUNT_TOTALS.used_bytes} AS usedBytes, ${ACCOUNT_TOTALS.failed_bytes} AS failedBytes
    FROM account`);
  const addReserved = db.prepare("UPDATE account SET used_bytes = used_bytes + ?");
  const useIds = db.prepare(`UPDATE account SET next_task_id = ? + ${SPARE_IDS} WHERE next_task_id < ?`);
  const setLimit = db.prepare("UPDATE account SET limit_bytes = ?");
  const key = db.prepare<[], SigningKey>("SELECT id, issuer, private_key AS privateKey FROM signing_keys");
  const addKey = db.prepare("INSERT INTO signing_keys (id, issuer, private_key) VALUES (?, ?, ?)");

  let totals: Totals | undefined;
  let hasChanged = false;
  let nextTaskId = db.prepare("SELECT next_task_id FROM account").pluck().get() as number;

  function accountWith(nextTaskId: number): Account {
    totals ??= select.get() as Totals;
    return { ...totals, nextTaskId };
  }

  return {
    begin() {
      hasChanged = false;
    },

    undo(isWholeGroup) {
      // Summing the totals again reads every queue, which a call that is merely refused must not cause.
      if (isWholeGroup || hasChanged) totals = undefined;
    },

    get: async () => accountWith(nextTaskId),
    // No other transaction runs meanwhile, so the ids need only be recorded as used, which `add` does.
    reserve: async () => accountWith(firstFreeTaskId(nextTaskId, now())),
    lock: async () => {},

    async add(change) {
      hasChanged = true;
      if (change.reservedBytes) addReserved.run(change.reservedBytes);
      if (change.nextTaskId !== 0) useIds.run(change.nextTaskId, change.nextTaskId);
      nextTaskId = Math.max(nextTaskId, change.nextTaskId);
      if (totals === undefined) return;
      totals.usedBytes += change.usedBytes;
      totals.failedBytes += change.failedBytes;
    },

    async setLimit(limitBytes) {
      hasChanged = true;
      setLimit.run(limitBytes);
      totals = undefined;
    },

    signingKey: async () => key.get(),
    addSigningKey: async ({ id, issuer, privateKey }) => void addKey.run(id, issuer, privateKey),
  };
}
