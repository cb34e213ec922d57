import type { Schedule, ScheduleKey } from "../../../core/schedules/schedule.js";
import { arrayParameters, arraysOf, columnList } from "../../columns.js";
import {
  REPLACE_SCHEDULE,
  SCHEDULE,
  SCHEDULE_COLUMNS,
  SCHEDULE_STATUS,
  type ScheduleRow,
  type ScheduleTable,
  scheduleOf,
  scheduleRowOf,
  scheduleStatusOf,
} from "../../schedule-table.js";
import type { Session } from "../session.js";

const LOCK = "FOR NO KEY UPDATE";
const STATUS_COLUMNS = columnList(SCHEDULE_STATUS);

/** `onDeadRows` is told how many rows are left for a vacuum to remove. */
export function scheduleTable(session: Session, onDeadRows: (count: number) => void): ScheduleTable {
  const { schema, preparedRows, write } = session;
  const [schedules, totals] = [`${schema}.schedules`, `${schema}.schedule_totals`];

  async function select(rest: string, values: unknown[]): Promise<Schedule[]> {
    return (await preparedRows<ScheduleRow>(`SELECT ${SCHEDULE_COLUMNS} FROM ${rest}`, values)).map(scheduleOf);
  }

  async function pairOf(sql: string): Promise<[number, number]> {
    return (await preparedRows<[number, number]>(sql))[0] as [number, number];
  }

  const find = (lock: string) => (keys: readonly ScheduleKey[]) =>
    select(
      `${schedules} WHERE id = ANY(array(
         SELECT (SELECT id FROM ${schedules} WHERE queue = asked_queue AND name = asked_name)
         FROM unnest($1::text[], $2::text[]) AS asked (asked_queue, asked_name)))
       ORDER BY id ${lock}`,
      [keys.map(({ queue }) => queue), keys.map(({ name }) => name)],
    );

  const firstRun = (isWaiting: boolean): string =>
    `(SELECT next_run FROM ${schedules} WHERE is_waiting = ${isWaiting} AND next_run IS NOT NULL
      ORDER BY next_run, id LIMIT 1)`;

  return {
    get: find(""),
    lock: find(LOCK),
    lockFromFile: () => select(`${schedules} WHERE is_from_file ORDER BY id ${LOCK}`, []),

    lockNext: ({ isWaiting, after, until, limit }) =>
      select(
        `${schedules} WHERE is_waiting = ${isWaiting} AND (next_run, id) > ($1, $2) AND next_run <= $3
         ORDER BY next_run, id LIMIT $4 ${LOCK} SKIP LOCKED`,
        [after.due, after.id, until, limit],
      ),

    // The loops are nested, so the rows come in order. With ANY the owner stays part of the order, which one index has.
    list: (ranges, limit) =>
      select(
        `unnest($1::text[], $2::text[], $3::text[]) AS asked (asked_queue, after_name, asked_owner), LATERAL (
           (SELECT * FROM ${schedules} WHERE asked_owner IS NULL AND queue = asked_queue AND name > after_name
            ORDER BY name LIMIT $4)
           UNION ALL
           (SELECT * FROM ${schedules} WHERE asked_owner IS NOT NULL AND owner = ANY(ARRAY[asked_owner]) AND owner <> ''
            AND queue = asked_queue AND name > after_name ORDER BY owner, queue, name LIMIT $4)) AS found
         LIMIT $4`,
        [
          ...arraysOf(
            3,
            ranges.map(({ queue, afterName, owner }) => [queue, afterName, owner]),
          ),
          limit,
        ],
      ),

    async first() {
      const [nextRun, firstWaiting] = await pairOf(`SELECT ${firstRun(false)}, ${firstRun(true)}`);
      return { nextRun, hasWaiting: firstWaiting !== null };
    },

    async put(changed) {
      const sql = `INSERT INTO ${schedules} (${SCHEDULE_COLUMNS}) SELECT * FROM unnest(${arrayParameters(SCHEDULE, 1)})`;
      write(`${sql} ${REPLACE_SCHEDULE}`, arraysOf(SCHEDULE.length, changed.map(scheduleRowOf)));
    },

    // Each row takes its values from the arrays by its place, so there is no join that the planner could get wrong.
    async update(changed) {
      onDeadRows(changed.length);
      const values = SCHEDULE_STATUS.map(([, type], at) => `($${at + 2}::${type}[])[array_position($1::bigint[], id)]`);
      write(`UPDATE ${schedules} SET (${STATUS_COLUMNS}) = (${values}) WHERE id = ANY($1::bigint[])`, [
        changed.map(({ id }) => id),
        ...arraysOf(SCHEDULE_STATUS.length, changed.map(scheduleStatusOf)),
      ]);
    },

    async delete(ids) {
      onDeadRows(ids.length);
      const free = `SELECT id FROM ${schedules} WHERE id = ANY($1::bigint[]) FOR UPDATE SKIP LOCKED`;
      const sql = `DELETE FROM ${schedules} WHERE id = ANY(array(${free})) RETURNING size`;
      return (await preparedRows<[number]>(sql, [ids])).flat();
    },

    async lockTotals() {
      const [count, bytes] = await pairOf(`SELECT schedules, bytes FROM ${totals} WHERE only_row ${LOCK}`);
      return { count, bytes };
    },

    setTotals: async ({ count, bytes }) =>
      write(`UPDATE ${totals} SET schedules = $1, bytes = $2 WHERE only_row`, [count, bytes]),

    async backlogNote() {
      const [upSince, notedAt] = await pairOf(`SELECT up_since, noted_at FROM ${totals} WHERE only_row`);
      return { upSince, notedAt };
    },

    setBacklogNote: async ({ upSince, notedAt }) =>
      write(`UPDATE ${totals} SET up_since = $1, noted_at = $2 WHERE only_row`, [upSince, notedAt]),
  };
}
