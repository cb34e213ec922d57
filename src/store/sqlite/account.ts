import type { Database } from "better-sqlite3";
import { firstFreeTaskId } from "../../core/tasks/task-name.js";
import type { Account, AccountTable, SigningKey } from "../store.js";

// These are the two tables that have only one row: the account, and the key that signs push requests.

export function accountTable(db: Database, now: () => number): AccountTable {
  const select = db.prepare<[], Account>(`
    SELECT limit_bytes AS limitBytes, used_bytes AS usedBytes, failed_bytes AS failedBytes, next_task_id AS nextTaskId
    FROM account`);
  const add = db.prepare(`
    UPDATE account
    SET used_bytes = used_bytes + ?, failed_bytes = failed_bytes + ?, next_task_id = max(next_task_id, ?)`);
  const setLimit = db.prepare("UPDATE account SET limit_bytes = ?");
  const key = db.prepare<[], SigningKey>("SELECT id, issuer, private_key AS privateKey FROM signing_keys");
  const addKey = db.prepare("INSERT INTO signing_keys (id, issuer, private_key) VALUES (?, ?, ?)");

  const get = async (): Promise<Account> => select.get() as Account;
  return {
    get,
    async reserve() {
      // No other transaction runs meanwhile, so the ids need only be recorded as used, which `add` does.
      const account = await get();
      return { ...account, nextTaskId: firstFreeTaskId(account.nextTaskId, now()) };
    },
    lock: async () => {},
    add: async ({ usedBytes, failedBytes, nextTaskId }) => void add.run(usedBytes, failedBytes, nextTaskId),
    setLimit: async (limitBytes) => void setLimit.run(limitBytes),
    signingKey: async () => key.get(),
    addSigningKey: async ({ id, issuer, privateKey }) => void addKey.run(id, issuer, privateKey),
  };
}
