import type { Database, Statement } from "better-sqlite3";
import type { CountedQueue, Generation, Queue, QueueCounts } from "../../core/queues/queue.js";
import { SET_ASIDE } from "../../core/queues/tag-changes.js";
import { PARKED } from "../../core/tasks/task.js";
import { HOUR, MINUTE, wholeSeconds } from "../../core/time.js";
import {
  COUNT_COLUMNS,
  countsRowOf,
  definitionOf,
  definitionRowOf,
  PARKED_PLACES_READ,
  priorityBits,
  QUEUE_COLUMNS,
  type QueueRow,
  queueOf,
  REPLACE_DEFINITION,
  START_GENERATION,
} from "../queue-rows.js";
import { LEASED, toJson } from "../rows.js";
import type { QueueTable } from "../store.js";
import { sectionsOf } from "./sections.js";

type Totals = Pick<QueueCounts, "done" | "errors">;

/** `inUse` keeps the definitions that transactions have used, by name. The caller must clear it after a rollback. */
export function queueTable(db: Database, now: () => number, inUse: Map<string, Queue>): QueueTable {
  const byName = db.prepare<[string], QueueRow>(`SELECT ${QUEUE_COLUMNS} FROM task_queues WHERE name = ?`).raw();
  const all = db.prepare<[], QueueRow>(`SELECT ${QUEUE_COLUMNS} FROM task_queues ORDER BY name`).raw();
  const put = db.prepare(`
    INSERT INTO task_queues (name, settings, origin, paused, deleted_at) VALUES (?, ?, ?, ?, ?) ${REPLACE_DEFINITION}`);
  const mark = db.prepare("INSERT OR IGNORE INTO done_marks SELECT id, ?, done, errors FROM task_queues WHERE id = ?");
  const count = db.prepare(
    `UPDATE task_queues SET ${COUNT_COLUMNS.map((column) => `${column} = ${column} + ?`).join(", ")} WHERE id = ?`,
  );
  const setBucket = db.prepare("UPDATE task_queues SET bucket_tokens = ?, bucket_at = ? WHERE id = ?");
  const setBackoffs = db.prepare("UPDATE task_queues SET backoffs = ? WHERE id = ?");
  const removeBackoffs = db.prepare("DELETE FROM origin_backoffs WHERE queue_id = ?");
  const addPriorities = db.prepare("UPDATE task_queues SET priorities = priorities | ? WHERE id = ?");
  const setTagRotation = db.prepare(
    "UPDATE task_queues SET tag_epoch = ?, tag_turn = ?, tag_time = ?, tag_work = ?, tag_first_epoch = ? WHERE id = ?",
  );
  const withTagBackfill = db
    .prepare<[number], string>("SELECT name FROM task_queues WHERE tag_work IS NOT NULL OR tag_time >= ?")
    .pluck();
  const notePurge = db.prepare("INSERT INTO pending_purges VALUES (?, ?, ?)");
  const startGeneration = db.prepare(`UPDATE task_queues SET ${START_GENERATION} WHERE id = ?`);
  const firstAfter = db
    .prepare<[number, number, number, number], [due: number, eta: number]>(
      `SELECT due, eta FROM tasks INDEXED BY tasks_in_order
       WHERE queue_id = ? AND generation = ? AND section = ? AND due > ? ORDER BY due, id LIMIT 1`,
    )
    .raw();
  const firstMarkAfter = db.prepare<[number, number], Totals>(`
    SELECT done_before AS done, errors_before AS errors FROM done_marks
    WHERE queue_id = ? AND second > ? ORDER BY second LIMIT 1`);
  const withExpiredLeases = (among: string): Statement<unknown[], string> =>
    db
      .prepare<unknown[], string>(`
        SELECT name FROM task_queues
        WHERE ${among} AND leased > 0 AND EXISTS (
          SELECT 1 FROM tasks
          WHERE queue_id = task_queues.id AND generation = task_queues.generation AND section = ${LEASED} AND due <= ?)`)
      .pluck();
  const [anyWithExpiredLeases, oneWithExpiredLeases] = [withExpiredLeases("true"), withExpiredLeases("name = ?")];
  const forgetMarks = db.prepare(`
    DELETE FROM done_marks WHERE (queue_id, second) IN (
      SELECT queue_id, second FROM done_marks
      WHERE queue_id IN (SELECT id FROM task_queues) AND second <= ? LIMIT +?)`);
  const forgetQueues = db.prepare(`
    DELETE FROM task_queues
    WHERE deleted_at <= ? AND id NOT IN (SELECT queue_id FROM pending_purges)
      AND NOT EXISTS (SELECT 1 FROM done_marks WHERE queue_id = task_queues.id)
      AND NOT EXISTS (SELECT 1 FROM finished_tasks WHERE queue_id = task_queues.id)
      AND NOT EXISTS (SELECT 1 FROM task_tags WHERE queue_id = task_queues.id)`);

  function find(name: string): CountedQueue | undefined {
    const row = byName.get(name);
    return row && queueOf(row);
  }

  function definition(name: string): Queue | undefined {
    if (!inUse.has(name)) {
      const row = byName.get(name);
      if (row !== undefined) inUse.set(name, definitionOf(row));
    }
    return inUse.get(name);
  }

  function growthInLast(durationMs: number, { id, counts }: CountedQueue): Totals {
    const before = firstMarkAfter.get(id, wholeSeconds(now() - durationMs)) ?? counts;
    return { done: counts.done - before.done, errors: counts.errors - before.errors };
  }

  const get = async (names: readonly string[]): Promise<CountedQueue[]> => names.flatMap((name) => find(name) ?? []);
  const lockShared = async (names: readonly string[]): Promise<Queue[]> =>
    names.flatMap((name) => definition(name) ?? []);
  /** Tasks that are set aside come first whatever their ETAs, and parked ones last, so each part's first is read. */
  function* firstEtas({ id, generation }: Generation, section: number): Iterable<number> {
    for (const after of [-1, SET_ASIDE]) yield* firstAfter.all(id, generation, section, after).map(([, eta]) => eta);
    for (let after = PARKED, places = 0; places < PARKED_PLACES_READ; places++) {
      const first = firstAfter.get(id, generation, section, after);
      if (first === undefined) return;
      after = first[0];
      yield first[1];
    }
  }

  return {
    get,
    lockShared,
    tryLockShared: lockShared,
    lockForDispatch: async (name) => find(name),
    lock: get,
    all: async () => all.all().map(queueOf),

    async put(definitions) {
      inUse.clear();
      for (const definition of definitions) put.run(...definitionRowOf(definition));
    },

    async count(changes) {
      for (const { queue, by } of changes) {
        if (by.done > 0 || by.errors > 0) mark.run(wholeSeconds(now()), queue.id);
        count.run(...countsRowOf(by), queue.id);
      }
    },

    setBucket: async (queue, bucket) => void setBucket.run(bucket.tokens, bucket.at, queue.id),

    setBackoffs: async (queue, summary) => void setBackoffs.run(toJson(summary), queue.id),

    async addPriorities(queue, priorities) {
      inUse.clear();
      addPriorities.run(priorityBits(priorities), queue.id);
    },

    async setTagRotation(queue, { epoch, turn, time, pending, firstEpoch }) {
      setTagRotation.run(epoch, turn, time, toJson(pending), firstEpoch, queue.id);
    },

    withTagBackfill: async (from) => withTagBackfill.all(from),

    async purge(queue) {
      inUse.clear();
      notePurge.run(queue.id, queue.generation, now());
      startGeneration.run(queue.id);
      removeBackoffs.run(queue.id);
    },

    async activity(queues) {
      return queues.map((queue) => {
        const lastMinute = growthInLast(MINUTE, queue);
        const etas = sectionsOf(queue, "waiting").flatMap((section) => [...firstEtas(queue, section)]);
        return {
          oldestEta: etas.length > 0 ? Math.min(...etas) : null,
          doneLastMinute: lastMinute.done,
          doneLastHour: growthInLast(HOUR, queue).done,
          errorsLastMinute: lastMinute.errors,
        };
      });
    },

    withExpiredLeases: async (name) =>
      name === undefined ? anyWithExpiredLeases.all(now()) : oneWithExpiredLeases.all(name, now()),

    forgetActivity: async (limit) => forgetMarks.run(wholeSeconds(now() - HOUR), limit).changes,

    async forget(deletedBy) {
      if (forgetQueues.run(deletedBy).changes > 0) inUse.clear();
    },
  };
}
