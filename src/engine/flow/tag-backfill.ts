import { isDeepStrictEqual } from "node:util";
import { ServiceError } from "../../core/errors.js";
import type { FlowControl } from "../../core/queues/flow-control.js";
import { BACKFILL_STAGES, type CountedQueue, type PendingTagBackfill, type Queue } from "../../core/queues/queue.js";
import { isNew, SET_ASIDE } from "../../core/queues/tag-changes.js";
import { backToWaiting } from "../../core/tasks/lease.js";
import { SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import { FIRST_POSITION, LAST_POSITION } from "../../store/task-table.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger, LedgerContext } from "../transaction/ledger.js";
import { CLOCK_STEP_MS, type TagLedger } from "../transaction/tag-ledger.js";

// A change of flow control applies to the tasks that are already there, however many they are. So the change only notes
// what has to be done, and this backfill is done in short steps: a queue that has become fair or ordered has its tasks
// counted into the tags' records, and after any other change each tag's place in the rotation is reviewed.

/** A step is shorter than in other maintenance, because on PostgreSQL the queue's calls wait for each one. */
const ROWS_PER_STEP = 200;

/**
 * A change does this many steps before it responds. On a small queue it then has its whole effect at once. On a large
 * one that is out of reach, so it does just enough for tasks to go on being leased, and responds soon.
 */
const STEPS_BEFORE_RESPONSE = { small: 19, large: 3 } as const;
const SMALL_QUEUE_TASKS = 3000;

/** A quota knows of an old task only once it has been counted. So a change that sets one waits, up to this long. */
const LONGEST_COUNT_MS = 15 * SECOND;

/** Notes the backfill that new settings need. The transaction must have locked the queue, unless it is new. */
export async function planTagBackfill(
  tx: Transaction,
  queue: CountedQueue | undefined,
  after: FlowControl | undefined,
): Promise<void> {
  if (queue === undefined) return;
  const { tagRotation, settings, counts } = queue;
  const before = settings.flowControl;
  const isFair = after?.fair === true;
  const hasPutBack = before?.ordered && !after?.ordered && (await putBackSetAside(tx, queue));
  if (isFair !== (before?.fair === true) || (after?.ordered && !before?.ordered) || hasPutBack) {
    const pending = isFair && counts.tasks > 0 ? await newCount(tx) : null;
    await tx.queues.setTagRotation(queue, { ...tagRotation, epoch: tagRotation.epoch + 1, turn: 0, time: 0, pending });
  } else if (isFair && !isDeepStrictEqual(before, after)) {
    await tx.queues.setTagRotation(queue, { ...tagRotation, pending: { ...tagRotation.pending, reviewFrom: "" } });
  }
}

async function newCount(tx: Transaction): Promise<PendingTagBackfill> {
  const { nextTaskId: firstNewId } = await tx.account.reserve(0);
  return { backfillCursor: { stage: "leased", ...FIRST_POSITION, firstNewId } };
}

/**
 * Lets the tasks that an ordered queue had set aside wait for their ETAs again, and returns whether there were any.
 * The transaction must stay short, so those past the limit stay due, and their backoffs end early.
 */
async function putBackSetAside(tx: Transaction, queue: Queue): Promise<boolean> {
  const range = { after: FIRST_POSITION, before: { due: SET_ASIDE + 1, id: 0 } };
  const tasks = await tx.tasks.list({ ...range, queue, stage: "waiting", tag: undefined, limit: SMALL_QUEUE_TASKS });
  if (tasks.length > 0) await tx.tasks.update(tasks.map(backToWaiting));
  return tasks.length > 0;
}

/**
 * Does the first steps of the backfill, and goes on while one of the queues `withQuota` has any left. The change itself is
 * committed, so a failure is left to maintenance.
 */
export async function beginTagBackfill(context: LedgerContext, withQuota: readonly string[]): Promise<void> {
  const until = performance.now() + LONGEST_COUNT_MS;
  try {
    for (let steps = 1; ; steps++) {
      const sizes = await stepTagBackfill(context);
      const isSmall = [...sizes.values()].some((tasks) => tasks <= SMALL_QUEUE_TASKS);
      const isAwaited = withQuota.some((name) => sizes.has(name)) && performance.now() < until;
      if (sizes.size === 0 || (steps >= STEPS_BEFORE_RESPONSE[isSmall ? "small" : "large"] && !isAwaited)) return;
    }
  } catch (error) {
    if (!(error instanceof ServiceError)) throw error;
  }
}

/** Does one step of each backfill that is pending, and returns the number of tasks in each of those queues, by name. */
export async function stepTagBackfill(context: LedgerContext): Promise<Map<string, number>> {
  const sizes = new Map<string, number>();
  for (const name of await context.store.read((tx) => tx.queues.withTagBackfill(tx.now + CLOCK_STEP_MS))) {
    sizes.set(name, await changeTasks(context, (tx, ledger) => stepQueue(tx, ledger, name)));
  }
  return sizes;
}

async function stepQueue(tx: Transaction, ledger: Ledger, name: string): Promise<number> {
  const [queue] = await tx.queues.lockShared([name]);
  const tags = queue && ledger.tagsOf(queue);
  if (queue === undefined || tags === undefined) return 0;
  const { counts } = await tags.open();
  const { backfillCursor, reviewFrom } = tags.pending;
  if (reviewFrom !== undefined) await reviewPage(tx, queue, tags, reviewFrom);
  else if (backfillCursor !== undefined) await countPage(tx, queue, tags, backfillCursor);
  tx.addWakeup({ queue: name, mode: queue.settings.mode, inMs: 0 });
  return counts.tasks;
}

async function reviewPage(tx: Transaction, queue: Queue, tags: TagLedger, from: string): Promise<void> {
  const found = await tx.tags.from(queue, from, ROWS_PER_STEP + 1);
  tags.review(found.slice(0, ROWS_PER_STEP));
  tags.pending = { ...tags.pending, reviewFrom: found[ROWS_PER_STEP]?.name };
}

async function countPage(
  tx: Transaction,
  queue: Queue,
  tags: TagLedger,
  after: NonNullable<PendingTagBackfill["backfillCursor"]>,
): Promise<void> {
  const { stage, firstNewId } = after;
  const page = await tx.tasks.list({
    queue,
    stage,
    tag: undefined,
    after,
    before: LAST_POSITION,
    limit: ROWS_PER_STEP,
  });
  for (const task of page) tags.record({ kind: "found", before: isNew(task, after) ? task : undefined, after: task });
  const last = page[ROWS_PER_STEP - 1];
  const next = BACKFILL_STAGES[BACKFILL_STAGES.indexOf(stage) + 1];
  const nextStage = next && { stage: next, ...FIRST_POSITION, firstNewId };
  tags.pending = { backfillCursor: last === undefined ? nextStage : { ...after, due: last.due, id: last.id } };
}
