import type { Backoff } from "../../../core/push/origin-backoff.js";
import {
  BACKOFF,
  BACKOFF_COLUMNS,
  type BackoffTable,
  backoffOf,
  backoffRowOf,
  REPLACE_BACKOFF,
} from "../../backoff-table.js";
import { arrayParameters, arraysOf } from "../../columns.js";
import type { Session } from "../session.js";

const ARRAYS = arrayParameters(BACKOFF, 2);

export function backoffTable({ schema, preparedRows, write }: Session): BackoffTable {
  const backoffs = `${schema}.origin_backoffs`;

  async function select(rest: string, values: unknown[]): Promise<Backoff[]> {
    return (await preparedRows<[string]>(`SELECT record FROM ${rest}`, values)).map(backoffOf);
  }

  // Only the primary key gives this order. Asked for an equal origin, the planner might go through all the queue's records.
  const asked = `unnest($2::text[]) AS asked, LATERAL (
    SELECT ctid AS place, * FROM ${backoffs} WHERE queue_id = $1 AND origin >= asked ORDER BY origin LIMIT 1) AS found
    WHERE origin = asked`;

  return {
    get: (queue, origins) => select(asked, [queue.id, origins]),

    first: (queue, limit) => select(`${backoffs} WHERE queue_id = $1 ORDER BY visit_at LIMIT $2`, [queue.id, limit]),

    slowest: async (queue) =>
      (await select(`${backoffs} WHERE queue_id = $1 AND pace IS NOT NULL ORDER BY pace LIMIT 1`, [queue.id]))[0],

    async put(queue, changed) {
      write(
        `INSERT INTO ${backoffs} (queue_id, ${BACKOFF_COLUMNS}) SELECT $1, * FROM unnest(${ARRAYS}) ${REPLACE_BACKOFF}`,
        [queue.id, ...arraysOf(BACKOFF.length, changed.map(backoffRowOf))],
      );
    },

    async delete(queue, origins) {
      write(`DELETE FROM ${backoffs} WHERE ctid = ANY(array(SELECT place FROM ${asked}))`, [queue.id, origins]);
    },
  };
}
