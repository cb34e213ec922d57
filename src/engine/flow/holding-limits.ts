import type { CountedQueue, Queue } from "../../core/queues/queue.js";
import { freeSlotsOf, limitOnTag, type Tag } from "../../core/queues/tag.js";
import type { TaskHead } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import { TagLedger } from "../transaction/tag-ledger.js";
import { LeaseAllowance } from "./lease-allowance.js";
import { nextInOrder } from "./next-tasks.js";

// These functions say, in words for a person, which limit of a queue's flow control holds a task back.

const STILL_COUNTING = "the queue has just become fair or ordered, and its tasks are still being counted";
const NOT_NEXT = "the queue is ordered, and an earlier task of this tag has yet to finish";

/** Returns the limit that holds each of the tasks, if any does. */
export async function limitsOnTasks(
  tx: Transaction,
  queue: CountedQueue,
  tasks: readonly TaskHead[],
): Promise<(string | undefined)[]> {
  const settings = queue.settings.flowControl;
  if (settings === undefined) return [];
  const { limit } = new LeaseAllowance(queue, queue.counts.leased, tx.now);
  if (!settings.fair) return tasks.map(() => limit);
  const ledger = new TagLedger(tx, queue, settings);
  const tags = await ledger.get([...new Set(tasks.map(({ tag }) => tag))]);
  const nextIds = settings.ordered ? await nextInOrder(tx, queue, tags) : [];
  const byName = new Map(tags.map((tag, index) => [tag.name, { tag, nextId: nextIds[index] }]));
  return tasks.map((task) => {
    const { tag, nextId = task.id } = byName.get(task.tag) as { tag: Tag; nextId: number | undefined };
    if (!ledger.allowsLeases || (tag.tasks === 0 && ledger.pending.backfillCursor !== undefined)) return STILL_COUNTING;
    return limitOnTag(tag, settings, ledger.now) ?? (nextId === task.id ? limit : NOT_NEXT);
  });
}

/** Returns the limit that forbids RunTask to start a task now, if any does. Rates and ETAs do not. */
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
  if (freeSlotsOf(others, settings) === 0) return limitOnTag(others, settings, ledger.now);
  if (!settings.ordered || task.stage === "leased") return undefined;
  const [nextId = task.id] = await nextInOrder(tx, queue, [tag]);
  return nextId === task.id ? undefined : NOT_NEXT;
}
