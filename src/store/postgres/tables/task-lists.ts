import type { TaskSummary } from "../../../core/tasks/task.js";
import { idOfGeneratedName } from "../../../core/tasks/task-name.js";
import { OF_WORKFLOWS } from "../../finished-table.js";
import { IS_OUTSIDE_WORKFLOWS, type SummaryRow } from "../../rows.js";
import type { ListQuery, TaskLists, TaskRef } from "../../task-table.js";
import type { Session } from "../session.js";
import { forEachCode, fromIds, IN_QUEUE, tagValue, withTag } from "./waiting-tasks.js";

/** Describes a table of tasks, live or finished. */
interface ListedTable<Listed> {
  readonly table: string;
  readonly columns: string;
  read(row: SummaryRow): Listed;
  /** Returns what a row must also satisfy. */
  condition(): string;
}

/** Returns the queries by which both tables of tasks are listed. */
export function listQueries<Listed extends TaskSummary>(
  { rows }: Session,
  { table, columns, read, condition }: ListedTable<Listed>,
): Omit<TaskLists<Listed>, "find"> {
  /**
   * Returns a query for the tasks of a listing, and its values. With several priorities it needs sorting and cutting.
   */
  function rangeOf(query: ListQuery, columnList: string): [string, unknown[]] {
    const { queue, stage, tag, after, before, limit } = query;
    const withCode = (code: string): string => `
      SELECT ${columnList} FROM ${table}
      WHERE ${IN_QUEUE} AND ${withTag(stage, tag, "$8", code)} AND (due, id) > ($3, $4) AND (due, id) < ($5, $6)
        AND ${condition()} ${query.withoutWorkflows ? `AND ${IS_OUTSIDE_WORKFLOWS}` : ""}
      ORDER BY ${orderOf(query)} LIMIT $7`;
    const values = [queue.id, queue.generation, after.due, after.id, before.due, before.id, limit, ...tagValue(tag)];
    return [forEachCode(queue, stage, withCode), values];
  }

  return {
    async getByIds(ids) {
      const sql = `SELECT ${columns} ${fromIds(table, "$1::bigint[]")}`;
      return (await rows<SummaryRow>(sql, [ids])).map(read);
    },

    async list(query) {
      const [range, values] = rangeOf(query, columns);
      const sql = `SELECT * FROM (${range}) AS listed ORDER BY ${orderOf(query)} LIMIT $7`;
      return (await rows<SummaryRow>(sql, values)).map(read);
    },

    async count(query) {
      const [range, values] = rangeOf(query, "id");
      const sql = `SELECT least(count(*), $7) FROM (${range}) AS counted`;
      const [[count]] = (await rows(sql, values)) as [[number]];
      return count;
    },

    async payloads(ids, maxBytes) {
      const sql = `SELECT id, substring(payload FROM 1 FOR $2) ${fromIds(table, "$1::bigint[]")}`;
      return new Map(await rows<[number, Uint8Array]>(sql, [ids, maxBytes]));
    },
  };
}

function orderOf({ descending }: ListQuery): string {
  return descending ? "due DESC, id DESC" : "due, id";
}

/** Returns the row of each ref's task, in order. The last two columns of a row are its queue id and generation. */
export function rowsOfRefs<Row extends unknown[]>(refs: readonly TaskRef[], rows: readonly Row[]): (Row | undefined)[] {
  const byKey = new Map(rows.map((row) => [`${row.at(-2)}/${row.at(-1)}/${row[1]}`, row]));
  return refs.map(
    ({ queue: { id, generation }, name }) =>
      byKey.get(`${id}/${generation}/${name}`) ?? byKey.get(`${id}/${OF_WORKFLOWS}/${name}`),
  );
}

/** Returns three parameters that ask for tasks: the ids of generated names, then the queues and names of the others. */
export function refValues(refs: readonly TaskRef[]): unknown[] {
  const ids = refs.flatMap(({ name }) => idOfGeneratedName(name) ?? []);
  const chosen = refs.filter(({ name }) => idOfGeneratedName(name) === undefined);
  return [ids, chosen.map(({ queue }) => queue.id), chosen.map(({ name }) => name)];
}

/**
 * Returns three parameters that carry many binary values: all of them joined, and the start and length of each. The
 * driver would encode an array of them as hex text.
 */
export function joinedBytes(values: readonly Uint8Array[]): unknown[] {
  let end = 1;
  const starts = values.map(({ length }) => {
    end += length;
    return end - length;
  });
  return [Buffer.concat(values), starts, values.map(({ length }) => length)];
}
