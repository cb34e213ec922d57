import type { Database } from "better-sqlite3";
import { KIB } from "../../core/limits.js";

// SQLite reads a whole row to change any of it, and writes it all again if its size changes. So a large task's payload
// is kept in the table `large_payloads`, and its row has an empty one. The payload is written once, and stays there under
// the task's id while the task is live, failed or kept. An upgrade leaves the payloads that it finds in their rows.

/** The payload of a task up to this size is always in its row, which then shares a page with others. */
export const SMALL_TASK_BYTES = 2 * KIB;

/** The SQL for the payload of a row of `tasks` or `finished_tasks`, wherever it is kept. */
export const WHOLE_PAYLOAD = "coalesce((SELECT bytes FROM large_payloads WHERE task_id = id), payload)";

const EMPTY = Buffer.alloc(0);

export interface LargePayloads {
  /** Stores the payload if its task is large, and returns what the task's row must have in its place. */
  place(task: { readonly id: number; readonly size: number; readonly payload: Uint8Array }): Uint8Array;
  /** Whatever deletes a task's last row must call this too. */
  delete(ids: readonly number[]): void;
}

export function largePayloads(db: Database): LargePayloads {
  const insert = db.prepare("INSERT INTO large_payloads VALUES (?, ?)");
  const any = db.prepare("SELECT 1 FROM large_payloads").pluck();
  const remove = db.prepare("DELETE FROM large_payloads WHERE task_id IN (SELECT value FROM json_each(?))");

  return {
    place({ id, size, payload }) {
      if (size <= SMALL_TASK_BYTES) return payload;
      insert.run(id, payload);
      return EMPTY;
    },

    delete(ids) {
      if (ids.length > 0 && any.get()) remove.run(JSON.stringify(ids));
    },
  };
}
