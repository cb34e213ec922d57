import type { Account, AccountTable } from "../store.js";
import type { Session } from "./session.js";

export function accountTable({ schema, preparedRows: rows, later }: Session): AccountTable {
  async function select(lock: string): Promise<Account> {
    const [[limitBytes, usedBytes, failedBytes, nextTaskId]] = (await rows(
      `SELECT limit_bytes, used_bytes, failed_bytes, next_task_id FROM ${schema}.account WHERE only_row ${lock}`,
    )) as [[number, number, number, number]];
    return { limitBytes, usedBytes, failedBytes, nextTaskId };
  }

  return {
    get: () => select(""),
    lock: () => select("FOR NO KEY UPDATE"),

    async add({ usedBytes, failedBytes, nextTaskId }) {
      later(
        rows(
          `UPDATE ${schema}.account
         SET used_bytes = used_bytes + $1, failed_bytes = failed_bytes + $2, next_task_id = greatest(next_task_id, $3)
         WHERE only_row`,
          [usedBytes, failedBytes, nextTaskId],
        ),
      );
    },

    setLimit: async (limitBytes) => void (await rows(`UPDATE ${schema}.account SET limit_bytes = $1`, [limitBytes])),
  };
}
