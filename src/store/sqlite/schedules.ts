import type { Database, Statement } from "better-sqlite3";
import { columnList, rowParameters } from "../columns.js";
import {
  type BacklogNote,
  REPLACE_SCHEDULE,
  SCHEDULE,
  SCHEDULE_COLUMNS,
  SCHEDULE_STATUS,
  type ScheduleRow,
  type ScheduleTable,
  type ScheduleTotals,
  scheduleOf,
  scheduleRowOf,
  scheduleStatusOf,
} from "../schedule-table.js";
import { IN_IDS } from "./task-lists.js";

export function scheduleTable(db: Database): ScheduleTable {
  const select = (rest: string): Statement<unknown[], ScheduleRow> =>
    db.prepare<unknown[], ScheduleRow>(`SELECT ${SCHEDULE_COLUMNS} FROM schedules ${rest}`).raw();

  const byKey = select("WHERE queue = ? AND name = ?");
  const fromFile = select("INDEXED BY schedules_from_file WHERE is_from_file");
  const next = select(`WHERE is_waiting = ? AND (next_run, id) > (?, ?) AND next_run <= ?
    ORDER BY next_run, id LIMIT +?`);
  const ofQueue = select("WHERE queue = ? AND name > ? ORDER BY name LIMIT +?");
  const ofOwner = select(`INDEXED BY schedules_by_owner
    WHERE owner = ? AND owner <> '' AND queue = ? AND name > ? ORDER BY name LIMIT +?`);
  const firstRun = db
    .prepare<[number], number>(
      "SELECT next_run FROM schedules WHERE is_waiting = ? AND next_run IS NOT NULL ORDER BY next_run LIMIT 1",
    )
    .pluck();
  const put = db.prepare(
    `INSERT INTO schedules (${SCHEDULE_COLUMNS}) VALUES (${rowParameters(SCHEDULE)}) ${REPLACE_SCHEDULE}`,
  );
  const update = db.prepare(
    `UPDATE schedules SET (${columnList(SCHEDULE_STATUS)}) = (${rowParameters(SCHEDULE_STATUS)}) WHERE id = ?`,
  );
  const remove = db.prepare<[string], number>(`DELETE FROM schedules WHERE ${IN_IDS} RETURNING size`).pluck();
  const totals = db.prepare<[], ScheduleTotals>("SELECT schedules AS count, bytes FROM schedule_totals");
  const setTotals = db.prepare("UPDATE schedule_totals SET schedules = ?, bytes = ?");
  const note = db.prepare<[], BacklogNote>("SELECT up_since AS upSince, noted_at AS notedAt FROM schedule_totals");
  const setNote = db.prepare("UPDATE schedule_totals SET up_since = ?, noted_at = ?");

  const get: ScheduleTable["get"] = async (keys) =>
    keys.flatMap(({ queue, name }) => byKey.all(queue, name)).map(scheduleOf);
  return {
    get,
    lock: get,
    lockFromFile: async () => fromFile.all().map(scheduleOf),
    lockNext: async ({ isWaiting, after, until, limit }) =>
      next.all(Number(isWaiting), after.due, after.id, until, limit).map(scheduleOf),

    async list(ranges, limit) {
      const found: ScheduleRow[] = [];
      for (const { queue, afterName, owner } of ranges) {
        const rest = [queue, afterName, limit - found.length];
        if (found.length < limit) found.push(...(owner === null ? ofQueue.all(...rest) : ofOwner.all(owner, ...rest)));
      }
      return found.map(scheduleOf);
    },

    first: async () => ({ nextRun: firstRun.get(0) ?? null, hasWaiting: firstRun.get(1) !== undefined }),

    async put(schedules) {
      for (const schedule of schedules) put.run(...scheduleRowOf(schedule));
    },

    async update(schedules) {
      for (const schedule of schedules) update.run(...scheduleStatusOf(schedule), schedule.id);
    },

    delete: async (ids) => remove.all(JSON.stringify(ids)),
    lockTotals: async () => totals.get() as ScheduleTotals,
    setTotals: async ({ count, bytes }) => void setTotals.run(count, bytes),
    backlogNote: async () => note.get() as BacklogNote,
    setBacklogNote: async ({ upSince, notedAt }) => void setNote.run(upSince, notedAt),
  };
}
