import type { CountedQueue, Queue } from "../../../core/queues/queue.js";
import { SET_ASIDE } from "../../../core/queues/tag-changes.js";
import { PARKED } from "../../../core/tasks/task.js";
import { HOUR, MINUTE, wholeSeconds } from "../../../core/time.js";
import { arraysOf } from "../../columns.js";
import {
  COUNT_COLUMNS,
  countsRowOf,
  DEFINITION_COLUMNS,
  type DefinitionRow,
  definitionOf,
  definitionRowOf,
  FLOW_COLUMNS,
  PARKED_PLACES_READ,
  priorityBits,
  type QueueRow,
  queueOf,
  REPLACE_DEFINITION,
  START_GENERATION,
} from "../../queue-rows.js";
import { LEASED, stageCodes, toJson } from "../../rows.js";
import type { QueueTable } from "../../store.js";
import { Conflict, nowSql, type Session } from "../session.js";
import { lockSql } from "../transaction/advisory-locks.js";

// If every writer of a queue updated the queue's row, they would all wait for each other's commits. So each adds to any
// free row that the queue has in `queue_counts`, or makes a new one. A count is the queue's own plus those of these
// rows.

const eachCount = (sql: (column: string) => string): string => COUNT_COLUMNS.map(sql).join(", ");

const SUMS = eachCount((column) => `coalesce(sum(${column}), 0)::bigint AS ${column}`);
const TOTALS = eachCount((column) => `q.${column} + added.${column}`);
const INCREMENTS = eachCount((column) => `${column} = c.${column} + excluded.${column}`);
const COUNT_ARRAYS = COUNT_COLUMNS.map((_, index) => `$${index + 2}::bigint[]`).join(", ");
const COUNT_NAMES = COUNT_COLUMNS.join(", ");

export function queueTable(session: Session, cache: QueueCache): QueueTable {
  const { schema, ownTime, isRerun, rows, preparedRows, write, check } = session;
  const [queues, counts, marks] = [`${schema}.task_queues`, `${schema}.queue_counts`, `${schema}.done_marks`];
  const withSums = `${queues} q, LATERAL (SELECT ${SUMS} FROM ${counts} WHERE queue_id = q.id) AS added`;

  async function select(rest: string, values?: unknown[]): Promise<CountedQueue[]> {
    const sql = `SELECT ${DEFINITION_COLUMNS}, ${TOTALS}, ${FLOW_COLUMNS} FROM ${withSums} ${rest}`;
    return (await preparedRows<QueueRow>(sql, values)).map(queueOf);
  }

  const get = (names: readonly string[]): Promise<CountedQueue[]> => select("WHERE name = ANY($1)", [names]);

  /**
   * `read` sends statements of its own, so that it sees what the transactions that the lock waited for have committed.
   */
  async function afterLock<T>(
    mode: "shared" | "exclusive",
    names: readonly string[],
    read: () => Promise<T>,
  ): Promise<T> {
    return (await Promise.all([preparedRows(lockSql(schema, "queues", mode), [names]), read()]))[1];
  }

  /** The results of `lockShared`, by its names. They hold until this transaction changes a queue. */
  const inUse = new Map<string, Promise<Queue[]>>();

  /** Reads the definitions, once it has locked the rows of the `expected` queues that have flow control or a quota. */
  async function definitions(names: readonly string[], expected: readonly Queue[]): Promise<Queue[]> {
    const ids = expected.filter(hasLimits).map(({ id }) => id);
    const [, found] = await Promise.all([
      ids.length > 0 && preparedRows(`SELECT FROM ${queues} WHERE id = ANY($1) ORDER BY id FOR NO KEY UPDATE`, [ids]),
      preparedRows<DefinitionRow>(`SELECT ${DEFINITION_COLUMNS} FROM ${queues} WHERE name = ANY($1)`, [names]),
    ]);
    return cache.update(names, found);
  }

  async function lockShared(names: readonly string[]): Promise<Queue[]> {
    // While new priorities keep appearing, every guess could be wrong. So a rerun does not guess.
    const cached = isRerun ? undefined : cache.get(names);
    const current = afterLock("shared", names, () => definitions(names, cached ?? []));
    if (cached === undefined) {
      const found = await current;
      return found.some(hasLimits) ? definitions(names, found) : found;
    }
    const confirm = (found: readonly unknown[]): void => {
      const confirmed = new Set(found);
      if (!cached.every((queue) => confirmed.has(queue))) throw new Conflict("a queue has changed");
    };
    check(current.then(confirm));
    return cached;
  }

  /** Records what the queues' totals were at the start of a second, unless another transaction has. */
  function mark(ids: readonly number[], second: number): void {
    write(
      `INSERT INTO ${marks}
       SELECT asked, $1, before.* FROM unnest($2::bigint[]) AS asked, LATERAL (
         SELECT q.done + added.done, q.errors + added.errors FROM ${withSums} WHERE q.id = asked LIMIT 1) AS before
       ON CONFLICT DO NOTHING`,
      [second, ids],
    );
    session.afterCommit(() => cache.noteMarked(ids, second));
  }

  const growthSince = (total: "done" | "errors", second: string): string => `greatest(asked.${total} - (
    SELECT ${total}_before FROM ${marks} WHERE queue_id = asked.id AND second > ${second} ORDER BY second LIMIT 1), 0)`;

  return {
    get,
    all: () => select("ORDER BY name"),
    lock: (names) => afterLock("exclusive", names, () => get(names)),

    lockShared(names) {
      const key = names.join();
      if (!inUse.has(key)) inUse.set(key, lockShared(names));
      return inUse.get(key) as Promise<Queue[]>;
    },

    async tryLockShared(names) {
      const found = await afterLock("shared", names, () => definitions(names, []));
      const ids = found.filter(hasLimits).map(({ id }) => id);
      if (ids.length === 0) return found;
      const sql = `SELECT ${DEFINITION_COLUMNS} FROM ${queues} WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED`;
      const locked = (await preparedRows<DefinitionRow>(sql, [ids])).map(definitionOf);
      return [...found.filter((queue) => !hasLimits(queue)), ...locked];
    },

    lockForDispatch: (name) =>
      afterLock("shared", [name], async () => {
        const locking = preparedRows(`SELECT FROM ${queues} WHERE name = $1 FOR NO KEY UPDATE`, [name]);
        return (await Promise.all([locking, get([name])]))[1][0];
      }),

    async put(changed) {
      inUse.clear();
      write(
        `INSERT INTO ${queues} (name, settings, origin, paused, deleted_at)
         SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::boolean[], $5::bigint[]) ${REPLACE_DEFINITION}`,
        arraysOf(5, changed.map(definitionRowOf)),
      );
    },

    async count(changes) {
      // Two transactions that make the same marks wait for each other, so they must make them in the same order.
      const inOrder = changes.toSorted((a, b) => a.queue.id - b.queue.id);
      const second = wholeSeconds(session.now);
      const grown = inOrder.filter(({ by }) => by.done > 0 || by.errors > 0).map(({ queue }) => queue.id);
      const unmarked = grown.filter((id) => !cache.isMarked(id, second));
      if (unmarked.length > 0) mark(unmarked, second);
      const counted = inOrder.map(({ queue, by }) => [queue.id, ...countsRowOf(by)]);
      // A new row is numbered by the connection's process, so that two transactions do not try to make the same one.
      write(
        `INSERT INTO ${counts} AS c
         SELECT id,
                coalesce((SELECT slot FROM ${counts} WHERE queue_id = id LIMIT 1 FOR UPDATE SKIP LOCKED),
                         pg_backend_pid()),
                ${COUNT_NAMES}
         FROM unnest($1::bigint[], ${COUNT_ARRAYS}) AS changes (id, ${COUNT_NAMES})
         ON CONFLICT (queue_id, slot) DO UPDATE SET ${INCREMENTS}`,
        arraysOf(1 + COUNT_COLUMNS.length, counted),
      );
    },

    async setBucket(queue, { tokens, at }) {
      write(`UPDATE ${queues} SET bucket_tokens = $1, bucket_at = $2 WHERE id = $3`, [tokens, at, queue.id]);
    },

    async setBackoffs(queue, summary) {
      write(`UPDATE ${queues} SET backoffs = $1 WHERE id = $2`, [toJson(summary), queue.id]);
    },

    async addPriorities(queue, priorities) {
      write(`UPDATE ${queues} SET priorities = priorities | $1 WHERE id = $2`, [priorityBits(priorities), queue.id]);
    },

    async setTagRotation(queue, { epoch, turn, time, pending, firstEpoch }) {
      const sql = `UPDATE ${queues} SET tag_epoch = $1, tag_turn = $2, tag_time = $3, tag_work = $4,
                   tag_first_epoch = $5 WHERE id = $6`;
      write(sql, [epoch, turn, time, toJson(pending), firstEpoch, queue.id]);
    },

    async withTagBackfill(from) {
      const sql = `SELECT name FROM ${queues} WHERE tag_work IS NOT NULL OR tag_time >= $1`;
      return (await preparedRows<[string]>(sql, [from])).flat();
    },

    async purge(queue) {
      inUse.clear();
      write(
        `WITH noted AS (INSERT INTO ${schema}.pending_purges VALUES ($1, $2, $3)),
         calmed AS (DELETE FROM ${schema}.origin_backoffs WHERE queue_id = $1),
         removed AS (DELETE FROM ${counts} WHERE queue_id = $1 RETURNING *)
         UPDATE ${queues} q
         SET ${START_GENERATION}, done = q.done + added.done, errors = q.errors + added.errors
         FROM (SELECT ${SUMS} FROM removed) AS added WHERE id = $1`,
        [queue.id, queue.generation, session.now],
      );
    },

    async activity(asked) {
      const totals = asked.map((queue) => {
        const { id, generation, counts } = queue;
        return [id, generation, counts.done, counts.errors, `{${stageCodes(queue, "waiting")}}`];
      });
      // Tasks that are set aside come first whatever their ETAs, and parked ones last, so each part's first is read.
      const firstAfter = `LATERAL (
        SELECT due, eta FROM ${schema}.tasks WHERE queue_id = asked.id AND generation = asked.generation
        AND stage = code AND due > after ORDER BY due, id LIMIT 1) AS first`;
      const found = await preparedRows<[number | null, number, number, number]>(
        `SELECT (WITH RECURSIVE firsts (code, after, eta, places) AS (
                   SELECT code, due, eta, CASE after WHEN ${PARKED} THEN 1 END
                   FROM unnest(codes::smallint[]) AS code, unnest(ARRAY[-1, ${SET_ASIDE}, ${PARKED}]) AS after, ${firstAfter}
                   UNION ALL
                   SELECT code, due, first.eta, places + 1 FROM firsts, ${firstAfter} WHERE places < ${PARKED_PLACES_READ})
                 SELECT min(eta) FROM firsts),
                ${growthSince("done", "$6")}, ${growthSince("done", "$7")}, ${growthSince("errors", "$6")}
         FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::text[])
           WITH ORDINALITY AS asked (id, generation, done, errors, codes, place)
         ORDER BY place`,
        [...arraysOf(5, totals), wholeSeconds(session.now - MINUTE), wholeSeconds(session.now - HOUR)],
      );
      return found.map(([oldestEta, doneLastMinute, doneLastHour, errorsLastMinute]) => ({
        oldestEta,
        doneLastMinute,
        doneLastHour,
        errorsLastMinute,
      }));
    },

    async withExpiredLeases(onlyQueue) {
      // The sum can be above 0 only if one of its parts is, which is quicker to find out for all queues.
      const mayHaveLeases = `(leased > 0 OR id IN (SELECT queue_id FROM ${counts} GROUP BY 1 HAVING sum(leased) > 0))`;
      const found = await preparedRows<[string]>(
        `SELECT name FROM ${queues} q WHERE CASE WHEN ${onlyQueue === undefined ? mayHaveLeases : "true"} THEN (
           SELECT due FROM ${schema}.tasks WHERE queue_id = q.id AND generation = q.generation AND stage = ${LEASED}
           ORDER BY due LIMIT 1) <= ${nowSql("$1")} END ${onlyQueue === undefined ? "" : "AND name = $2"}`,
        onlyQueue === undefined ? [ownTime] : [ownTime, onlyQueue],
      );
      return found.flat();
    },

    async forgetActivity(limit) {
      const forgotten = await rows(
        `DELETE FROM ${marks} WHERE ctid = ANY(array(
           SELECT ctid FROM ${marks} WHERE queue_id = ANY(array(SELECT id FROM ${queues})) AND second <= $1
           LIMIT $2 FOR UPDATE SKIP LOCKED))
         RETURNING 1`,
        [wholeSeconds(session.now - HOUR), limit],
      );
      return forgotten.length;
    },

    async forget(deletedBy) {
      await rows(
        `DELETE FROM ${queues} q WHERE deleted_at <= $1
           AND NOT EXISTS (SELECT 1 FROM ${schema}.pending_purges WHERE queue_id = q.id)
           AND NOT EXISTS (SELECT 1 FROM ${marks} WHERE queue_id = q.id)
           AND NOT EXISTS (SELECT 1 FROM ${schema}.finished_tasks WHERE queue_id = q.id)
           AND NOT EXISTS (SELECT 1 FROM ${schema}.task_tags WHERE queue_id = q.id)`,
        [deletedBy],
      );
    },
  };
}

function hasLimits({ settings }: Queue): boolean {
  return settings.flowControl !== undefined || settings.storageLimitBytes !== undefined;
}

/**
 * Remembers the queues' definitions, so that a transaction can ask for a queue's tasks without first waiting to learn
 * the queue's id. It is only a guess: each transaction still reads the definitions, and runs again if they differ.
 */
export class QueueCache {
  readonly #entries = new Map<string, { readonly row: DefinitionRow; readonly queue: Queue }>();
  /** The queues that are known to have their mark for one second, which saves a statement in most transactions. */
  #marked = { second: 0, ids: new Set<number>() };

  isMarked(id: number, second: number): boolean {
    return this.#marked.second === second && this.#marked.ids.has(id);
  }

  noteMarked(ids: readonly number[], second: number): void {
    if (this.#marked.second !== second) this.#marked = { second, ids: new Set() };
    for (const id of ids) this.#marked.ids.add(id);
  }

  /** Returns the queues, or `undefined` if any of them is not known. */
  get(names: readonly string[]): Queue[] | undefined {
    const queues = names.flatMap((name) => this.#entries.get(name)?.queue ?? []);
    return queues.length === names.length ? queues : undefined;
  }

  /** Takes in the rows that were found for `names`, and returns their queues. An unchanged queue is the same object. */
  update(names: readonly string[], rows: readonly DefinitionRow[]): Queue[] {
    const entries = rows.map((row) => {
      const known = this.#entries.get(row[2]);
      return known?.row.every((value, index) => value === row[index]) ? known : { row, queue: definitionOf(row) };
    });
    if (entries.length < names.length) for (const name of names) this.#entries.delete(name);
    for (const entry of entries) this.#entries.set(entry.queue.name, entry);
    return entries.map(({ queue }) => queue);
  }
}
