import { REQUEST_COLUMNS, type RequestRow, requestOf } from "../../rows.js";
import type { RequestTable } from "../../store.js";
import { columns, type Session } from "../session.js";

export function requestTable({ schema, rows, preparedRows, write }: Session): RequestTable {
  const requests = `${schema}.request_ids`;
  return {
    // A record can be visible before a synchronous standby has it, if the wait for the standby was cancelled. Locking
    // it makes this transaction's commit wait for the standby, so a repeat is not acknowledged any sooner than that.
    async find(keys) {
      const sql = `SELECT ${REQUEST_COLUMNS} FROM ${requests} WHERE key = ANY($1::text[]) FOR KEY SHARE`;
      return (await preparedRows<RequestRow>(sql, [keys])).map(requestOf);
    },

    // Two transactions that add the same keys wait for each other, so they must add them in the same order.
    async add(records) {
      const hex = (bytes: Uint8Array | null): string | null => bytes && Buffer.from(bytes).toString("hex");
      write(
        `INSERT INTO ${requests} (${REQUEST_COLUMNS})
         SELECT key, decode(fingerprint, 'hex'), made_at, first_task_id, decode(exceptions, 'hex')
         FROM unnest($1::text[], $2::text[], $3::bigint[], $4::bigint[], $5::text[]) AS added (${REQUEST_COLUMNS})`,
        columns(
          records.toSorted((a, b) => (a.key < b.key ? -1 : 1)),
          (record) => record.key,
          (record) => hex(record.fingerprint),
          (record) => record.madeAt,
          (record) => record.firstTaskId,
          (record) => hex(record.exceptions),
        ),
      );
    },

    async forget(madeBefore, limit) {
      const forgotten = await rows(
        `DELETE FROM ${requests} WHERE key = ANY(array(
           SELECT key FROM ${requests} WHERE made_at < $1 ORDER BY made_at LIMIT $2 FOR UPDATE SKIP LOCKED))
         RETURNING 1`,
        [madeBefore, limit],
      );
      return forgotten.length === limit;
    },
  };
}
