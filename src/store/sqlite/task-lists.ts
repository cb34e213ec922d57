import type { Database, Statement } from "better-sqlite3";
import type { Stage, TaskSummary } from "../../core/tasks/task.js";
import { IS_OUTSIDE_WORKFLOWS, type SummaryRow, stageCodes } from "../rows.js";
import { byPosition, type ListQuery, type TaskLists } from "../task-table.js";
import { WHOLE_PAYLOAD } from "./payloads.js";

// The statements on tasks use "LIMIT +?" instead of "LIMIT ?". When the limit is a bare parameter, SQLite compiles the
// statement again each time that the parameter is bound.

export const IN_QUEUE = "queue_id = ? AND generation = ?";
export const IN_IDS = "id IN (SELECT value FROM json_each(?))";
const IN_RANGE = "(due, id) > (@afterDue, @afterId) AND (due, id) < (@beforeDue, @beforeId)";

/** Describes a table of tasks, live or finished. */
interface ListedTable<Listed> {
  readonly table: string;
  readonly columns: string;
  read(row: SummaryRow): Listed;
  /** What a row must also satisfy. It may use the parameter `@now`. */
  readonly condition: string;
  /** Does for this table what `selectionsOf` does for the live tasks. */
  selections(stage: Stage, tag: string | undefined): string[];
}

/** Returns the queries by which both tables of tasks are listed. */
export function listQueries<Listed extends TaskSummary>(
  db: Database,
  now: () => number,
  { table, columns, read, condition, selections }: ListedTable<Listed>,
): Omit<TaskLists<Listed>, "find"> {
  const statements = new Map<string, Statement<unknown[], unknown>>();
  const byIds = db.prepare<unknown[], SummaryRow>(`SELECT ${columns} FROM ${table} WHERE ${IN_IDS}`).raw();
  const payloads = db
    .prepare<unknown[], [number, Uint8Array | null]>(
      `SELECT id, substr(${WHOLE_PAYLOAD}, 1, ?) FROM ${table} WHERE ${IN_IDS}`,
    )
    .raw();

  /** Runs a statement for each selection and each of the stage's codes. It is prepared when it is first used. */
  function rowsOf<Row>(query: ListQuery, sqlOf: (fromAndWhere: string) => string): Row[] {
    const { queue, stage, tag, after, before, limit } = query;
    const range = { afterDue: after.due, afterId: after.id, beforeDue: before.due, beforeId: before.id };
    const values = { ...range, queueId: queue.id, generation: queue.generation, tag, limit, now: now() };
    return selections(stage, tag).flatMap((selection) => {
      const sql = sqlOf(`
        ${selection} AND ${IN_RANGE} AND ${condition} ${query.withoutWorkflows ? `AND ${IS_OUTSIDE_WORKFLOWS}` : ""}`);
      const statement = statements.get(sql) ?? db.prepare(sql).raw();
      statements.set(sql, statement);
      return stageCodes(queue, stage).flatMap((code) => statement.all({ ...values, code }) as Row[]);
    });
  }

  return {
    getByIds: async (ids) => byIds.all(JSON.stringify(ids)).map(read),

    async list(query) {
      const [order, direction] = query.descending ? ["due DESC, id DESC", -1] : ["due, id", 1];
      const found = rowsOf<SummaryRow>(query, (from) => `SELECT ${columns} ${from} ORDER BY ${order} LIMIT +@limit`);
      return found
        .map(read)
        .sort((a, b) => direction * byPosition(a, b))
        .slice(0, query.limit);
    },

    async count(query) {
      const counts = rowsOf<[number]>(query, (from) => `SELECT count(*) FROM (SELECT 1 ${from} LIMIT +@limit)`);
      const total = counts.reduce((sum, [count]) => sum + count, 0);
      return Math.min(total, query.limit);
    },

    async payloads(ids, maxBytes) {
      // SQLite's substr returns NULL for an empty blob.
      const found = payloads.all(maxBytes, JSON.stringify(ids));
      return new Map(found.map(([id, payload]) => [id, payload ?? new Uint8Array()]));
    },
  };
}
