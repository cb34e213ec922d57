import { describeRate } from "../../core/queues/flow-control.js";
import type { CountedQueue, Queue } from "../../core/queues/queue.js";
import { freeSlotsOf, limitOnTag, type Tag } from "../../core/queues/tag.js";
import { TOLERATED_LATENESS_MS } from "../../core/queues/token-bucket.js";
import type { TaskHead } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import { TagLedger } from "../transaction/tag-ledger.js";
import { LeaseAllowance } from "./lease-allowance.js";
import { nextInOrder } from "./next-tasks.js";

// These functions say, in words for a person, which of a queue's limits holds a task back.

const STILL_COUNTING = "the queue has just become fair or ordered, and its tasks are still being counted";
const NOT_NEXT = "the queue is ordered, and an earlier task of this tag has yet to finish";

/** Returns the limit on the rate or the concurrency of the whole queue that holds its due tasks, if one does. */
export function limitOnQueue(queue: CountedQueue, now: number): string | undefined {
  const { mode, ratePerSecond, maxConcurrentRequests, flowControl } = queue.settings;
  // A fast push queue nearly always has a few tokens, which its dispatcher is about to spend.
  const allowance = new LeaseAllowance(queue, queue.counts.leased, mode === "push" ? now - TOLERATED_LATENESS_MS : now);
  if (allowance.tasks > 0) return undefined;
  if (mode === "push") {
    return allowance.isFull
      ? `the queue has its max_concurrent_requests (${maxConcurrentRequests}) in flight`
      : `the queue has used up its rate (${describeRate(ratePerSecond)})`;
  }
  return allowance.isFull
    ? `the queue has its max_leased_tasks (${flowControl?.maxLeasedTasks}) under lease`
    : `the queue has used up its lease_rate (${describeRate(flowControl?.leaseRatePerSecond ?? 0)})`;
}

/** Returns the limit on its tag that holds each of the tasks, if any does. */
export async function limitsOnTasks(
  tx: Transaction,
  queue: CountedQueue,
  tasks: readonly TaskHead[],
): Promise<(string | undefined)[]> {
  const settings = queue.settings.flowControl;
  if (!settings?.fair) return [];
  const ledger = new TagLedger(tx, queue, settings);
  const tags = await ledger.get([...new Set(tasks.map(({ tag }) => tag))]);
  const nextIds = settings.ordered ? await nextInOrder(tx, queue, tags) : [];
  const byName = new Map(tags.map((tag, index) => [tag.name, { tag, nextId: nextIds[index] }]));
  return tasks.map((task) => {
    const { tag, nextId = task.id } = byName.get(task.tag) as { tag: Tag; nextId: number | undefined };
    if (!ledger.allowsLeases || (tag.tasks === 0 && ledger.pending.backfillCursor !== undefined)) return STILL_COUNTING;
    return limitOnTag(tag, settings, ledger.now) ?? (nextId === task.id ? undefined : NOT_NEXT);
  });
}

/** Returns the limit that forbids RunTask to start a task now, if any does. Pauses, rates and ETAs do not. */
export async function limitOnRun(
  tx: Transaction,
  queue: Queue,
  ledger: TagLedger,
  task: TaskHead,
): Promise<string | undefined> {
  const { settings } = ledger;
  const [tag] = (await ledger.get([task.tag])) as [Tag];
  if (!ledger.allowsLeases) return STILL_COUNTING;
  // A task whose lease has run out still has its slot.
  const others = task.stage === "leased" ? { ...tag, leased: tag.leased - 1 } : tag;
  if (freeSlotsOf(others, settings) === 0)
    return limitOnTag({ ...others, own: { ...tag.own, paused: undefined } }, settings, ledger.now);
  if (!settings.ordered || task.stage === "leased") return undefined;
  const [nextId = task.id] = await nextInOrder(tx, queue, [tag]);
  return nextId === task.id ? undefined : NOT_NEXT;
}
