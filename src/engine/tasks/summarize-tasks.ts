import type { CountedQueue, Queue } from "../../core/queues/queue.js";
import { checkTag } from "../../core/tasks/checks.js";
import { type ErrorGroup, groupErrors } from "../../core/tasks/history.js";
import type { TaskState } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { findQueue } from "../transaction/lookup.js";
import { readCurrent } from "./inspect.js";
import { rangesOfState, tableOf } from "./list-tasks.js";

// A summary is polled by the console, so its cost is bounded by these limits instead of growing with the queue.
const MAX_COUNTED = 10_000;
const SAMPLE_SIZE = 500;

/** The fractional parts of its multiples are spread evenly, and never repeat. */
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

export interface TaskCount {
  readonly tasks: number;
  /** True if the count stopped at its limit, so that there are more. */
  readonly capped: boolean;
}

export interface QueueSummary {
  readonly counts: Readonly<Record<TaskState, TaskCount>>;
  readonly errors: readonly ErrorGroup[];
  readonly errorsSampled: boolean;
}

/** Counts a queue's tasks by state, those with `tag` if it is not empty, and groups the errors of all its tasks. */
export function summarizeTasks(context: Context, queueName: string, tag: string): Promise<QueueSummary> {
  checkTag(tag);
  return readCurrent(context, queueName, async (tx) => {
    const queue = await findQueue(tx, queueName);
    const [counts, failed, retrying] = await Promise.all([
      tag === "" ? countAll(tx, queue) : countTag(tx, queue, tag),
      tx.tasks.idsWithErrors(queue, "failed", MAX_COUNTED),
      tx.tasks.idsWithErrors(queue, "retrying", MAX_COUNTED),
    ]);
    const sample = await tx.tasks.getByIds([...spreadSample(failed), ...spreadSample(retrying)]);
    const errorsSampled = Math.max(queue.counts.failed, queue.counts.retrying) > SAMPLE_SIZE;
    // A task that was retried between the two reads has no history any more.
    return { counts, errors: groupErrors(sample.filter(({ history }) => history !== null)), errorsSampled };
  });
}

/**
 * Takes one id from each of `SAMPLE_SIZE` equal parts, because tasks often fail in runs with one error each. The place
 * within a part varies, or errors that take turns could fall in step with the sample and be missed.
 */
function spreadSample(ids: readonly number[]): readonly number[] {
  if (ids.length <= SAMPLE_SIZE) return ids;
  const startOf = (part: number): number => Math.floor((part * ids.length) / SAMPLE_SIZE);
  return Array.from({ length: SAMPLE_SIZE }, (_, part) => {
    const fraction = (part * GOLDEN_RATIO) % 1;
    return ids[startOf(part) + Math.floor(fraction * (startOf(part + 1) - startOf(part)))] as number;
  });
}

type Counts = QueueSummary["counts"];

async function countStates<State extends TaskState>(
  tx: Transaction,
  queue: Queue,
  states: readonly State[],
  tag?: string,
): Promise<Pick<Counts, State>> {
  const counts = await Promise.all(states.map(async (state) => [state, await countState(tx, queue, state, tag)]));
  return Object.fromEntries(counts) as Pick<Counts, State>;
}

const UNCOUNTED_STATES = ["scheduled", "due", "completed", "cancelled", "skipped"] as const;

function countTag(tx: Transaction, queue: Queue, tag: string): Promise<Counts> {
  return countStates(tx, queue, [...UNCOUNTED_STATES, "blocked", "leased", "failed"], tag);
}

/**
 * The queue's own counts give the waiting tasks, so if either the due or the scheduled ones are few, both are exact.
 */
async function countAll(tx: Transaction, queue: CountedQueue): Promise<Counts> {
  const { tasks, blocked, leased, failed } = queue.counts;
  const { scheduled, due, ...finished } = await countStates(tx, queue, UNCOUNTED_STATES);
  const restOfWaiting = (other: TaskCount): TaskCount => exactly(Math.max(0, tasks - blocked - leased - other.tasks));
  return {
    scheduled: scheduled.capped && !due.capped ? restOfWaiting(due) : scheduled,
    due: due.capped && !scheduled.capped ? restOfWaiting(scheduled) : due,
    blocked: exactly(blocked),
    leased: exactly(leased),
    failed: exactly(failed),
    ...finished,
  };
}

async function countState(tx: Transaction, queue: Queue, state: TaskState, tag?: string): Promise<TaskCount> {
  const counts = rangesOfState(state, tx.now).map((range) =>
    tableOf(tx, range.stage).count({ ...range, queue, tag, limit: MAX_COUNTED + 1 }),
  );
  const found = (await Promise.all(counts)).reduce((sum, count) => sum + count);
  return { tasks: Math.min(found, MAX_COUNTED), capped: found > MAX_COUNTED };
}

function exactly(tasks: number): TaskCount {
  return { tasks, capped: false };
}
