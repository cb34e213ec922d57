import { arrayParameters, arraysOf } from "../../columns.js";
import {
  ENDING,
  ENDING_COLUMNS,
  endingRowOf,
  FINISHED_COLUMNS,
  FINISHED_GENERATION,
  type FinishedRow,
  type FinishedTable,
  finishedOf,
  HAS_CHOSEN_NAME,
  KEPT_COLUMNS,
  type KeptRow,
  keptOf,
  UNCHANGED_COLUMNS,
  withWorkflowTasks,
} from "../../finished-table.js";
import { CANCELLED, COMPLETED } from "../../rows.js";
import { nowSql, type Session } from "../session.js";
import { joinedBytes, listQueries, refValues, rowsOfRefs } from "./task-lists.js";
import { fromIds, hasIds, IN_QUEUE } from "./waiting-tasks.js";

const ENDING_ARRAYS = arrayParameters(ENDING, 6);

/** `onDeadRows` is told how many rows of each table are left for a vacuum to remove. */
export function finishedTable(
  session: Session,
  onDeadRows: Record<"live" | "finished", (count: number) => void>,
): FinishedTable {
  const { schema, ownTime, rows, preparedRows, write } = session;
  const [live, finished] = [`${schema}.tasks`, `${schema}.finished_tasks`];

  return {
    ...withWorkflowTasks(
      listQueries(session, {
        table: finished,
        columns: FINISHED_COLUMNS,
        read: finishedOf,
        condition: () => `expires_at > ${session.now}`,
      }),
    ),

    async add(tasks) {
      onDeadRows.live(tasks.length);
      const ids = tasks.map(({ task }) => task.id);
      // The LIMIT makes each row be found by its id. A plain join may read the whole table if its statistics are old.
      write(
        `INSERT INTO ${finished} (${ENDING_COLUMNS}, ${UNCHANGED_COLUMNS}, generation, payload, result)
         SELECT ${ENDING_COLUMNS}, live.*, substring($1::bytea FROM start FOR length)
         FROM unnest($2::integer[], $3::integer[], $4::bigint[], $5::boolean[], ${ENDING_ARRAYS})
           AS ended (start, length, task_id, keeps_payload, ${ENDING_COLUMNS}),
         LATERAL (
           SELECT ${UNCHANGED_COLUMNS}, ${FINISHED_GENERATION}, CASE WHEN keeps_payload THEN payload ELSE '' END
           ${fromIds(live, "ARRAY[task_id]")} LIMIT 1) AS live`,
        [
          ...joinedBytes(tasks.map(({ result }) => result.bytes)),
          ids,
          tasks.map(({ keepsPayload }) => keepsPayload),
          ...arraysOf(ENDING.length, tasks.map(endingRowOf)),
        ],
      );
      write(`DELETE FROM ${live} WHERE ${hasIds(live)}`, [ids]);
    },

    async find(refs) {
      const found = await preparedRows<FinishedRow>(
        `SELECT ${FINISHED_COLUMNS}, queue_id, generation FROM (
           SELECT * FROM ${finished}
           WHERE id = ANY($1::bigint[] || array(
             SELECT (SELECT id FROM ${finished} WHERE ${HAS_CHOSEN_NAME} AND name = asked.name AND queue_id = asked.queue_id
                     ORDER BY id + 0 DESC LIMIT 1)
             FROM unnest($2::bigint[], $3::text[]) AS asked (queue_id, name)))
           ORDER BY id OFFSET 0) AS by_id
         WHERE expires_at > ${nowSql("$4")}`,
        [...refValues(refs), ownTime],
      );
      return rowsOfRefs(refs, found).map((row) => row && finishedOf(row));
    },

    async results(ids) {
      const sql = `SELECT id, result ${fromIds(finished, "$1::bigint[]")}`;
      return new Map(await preparedRows<[number, Uint8Array]>(sql, [ids]));
    },

    async expired(limit) {
      const expired = await preparedRows<[...KeptRow, queue: string]>(
        `SELECT ${KEPT_COLUMNS}, (SELECT name FROM ${schema}.task_queues WHERE id = queue_id) FROM ${finished}
         WHERE expires_at <= ${nowSql("$1")} AND generation >= 0 ORDER BY expires_at LIMIT $2`,
        [ownTime, limit],
      );
      return expired.map((row) => ({ queue: row[5], ...keptOf(row) }));
    },

    async oldest({ id, generation }, limit) {
      const inStage = (code: number): string =>
        `(SELECT ${KEPT_COLUMNS}, due FROM ${finished} WHERE ${IN_QUEUE} AND stage = ${code} ORDER BY due, id LIMIT $3)`;
      const sql = `${inStage(COMPLETED)} UNION ALL ${inStage(CANCELLED)} ORDER BY due, id LIMIT $3`;
      return (await rows<KeptRow>(sql, [id, generation, limit])).map(keptOf);
    },

    async delete(ids) {
      onDeadRows.finished(ids.length);
      const deleted = await preparedRows<KeptRow>(
        `DELETE FROM ${finished}
         WHERE ctid = ANY(array(SELECT ctid ${fromIds(finished, "$1::bigint[]")} FOR UPDATE))
         RETURNING ${KEPT_COLUMNS}`,
        [ids],
      );
      return deleted.map(keptOf);
    },

    async totalBytes() {
      const sumIn = (table: string): string => `(SELECT coalesce(sum(finished_bytes), 0) FROM ${schema}.${table})`;
      // `max(id)` would read the whole table if its statistics were taken while it was empty.
      const [[bytes]] = (await preparedRows(
        `SELECT CASE WHEN (SELECT id FROM ${finished} ORDER BY id DESC LIMIT 1) IS NULL THEN 0
                ELSE ${sumIn("task_queues")} + ${sumIn("queue_counts")} END::bigint`,
      )) as [[number]];
      return bytes;
    },
  };
}
