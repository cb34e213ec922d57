import { checkBatchSize } from "../../core/checks.js";
import { mapOutcomes, type Outcome, ServiceError, skipped, succeeded } from "../../core/errors.js";
import type { Policy } from "../../core/limits.js";
import { checkedKey, newTask } from "../../core/new-task.js";
import type { Caller } from "../../core/principal.js";
import type { AddressRules } from "../../core/push-request.js";
import { checkMode, type Queue } from "../../core/queue.js";
import type { Task, TaskHead } from "../../core/task.js";
import { isGeneratedName, isTaskName } from "../../core/task-name.js";
import type { TaskSpec } from "../../core/task-spec.js";
import type { Transaction } from "../../store/store.js";
import type { SendRights } from "../queues/send-rights.js";
import type { Ledger, LedgerContext } from "../transaction/ledger.js";
import { useQueues } from "../transaction/lookup.js";
import { StorageRoom } from "../transaction/storage-room.js";
import { type BatchHandler, WriteBatcher } from "../transaction/write-batcher.js";
import { KeyHolders } from "./key-holders.js";
import { NameCheck } from "./name-check.js";

export interface EnqueueRequest {
  readonly queue: string;
  readonly spec: TaskSpec;
  /** Who is enqueueing. Without it, the task has only the rights that all its queue's writers have. */
  readonly sender?: Caller;
  /**
   * The name of a request field that is valid only for a pull queue, if the request used one. It is needed when the
   * spec alone would suit either mode.
   */
  readonly pullField?: string;
}

export interface QueuedTask {
  readonly queue: Queue;
  readonly task: Task;
}

export interface EnqueuedTask extends QueuedTask {
  /** The task that held the dedup key. If it is kept, `task` has not been stored. Otherwise `task` has replaced it. */
  readonly duplicate?: { readonly task: TaskHead; readonly isKept: boolean };
}

export type EnqueueBatcher = WriteBatcher<Outcome<EnqueueRequest>, Outcome<EnqueuedTask>>;

/** The parts of the engine's context that the enqueue transaction needs. */
interface EnqueueContext extends LedgerContext, AddressRules {
  readonly policy: Policy;
  readonly sendRights: SendRights;
}

/**
 * Stores each task that is valid, has a free name and fits in storage. An item that is already an error stays that
 * error. If `atomic` is true and any item fails, no task is stored.
 */
export function enqueue(
  { enqueues }: { readonly enqueues: EnqueueBatcher },
  requests: readonly Outcome<EnqueueRequest>[],
  { atomic }: { readonly atomic: boolean } = { atomic: false },
): Promise<Outcome<EnqueuedTask>[]> {
  checkBatchSize("requests", requests.length);
  return enqueues.submit(requests, atomic);
}

export function createEnqueueBatcher(context: EnqueueContext): EnqueueBatcher {
  return new WriteBatcher(context, enqueueHandler(context));
}

function enqueueHandler({
  store,
  policy,
  appHostname,
  urlGuard,
  sendRights,
}: EnqueueContext): BatchHandler<Outcome<EnqueueRequest>, Outcome<EnqueuedTask>> {
  return async (tx, ledger, requests, atomic) => {
    const valid = requests.filter(succeeded);
    const queueNamed = await useQueues(tx, valid);
    const named = valid.filter(({ spec }) => isTaskName(spec.name) && !isGeneratedName(spec.name));
    const nameRefs = mapOutcomes(named, ({ queue, spec }) => ({ queue: queueNamed(queue), name: spec.name }));
    const keyed = valid.filter(({ spec }) => spec.dedupKey !== "");
    const keyRefs = mapOutcomes(keyed, ({ queue, spec }) => ({ queue: queueNamed(queue), ...checkedKey(spec) }));
    const mayReplace = keyed.some(({ spec }) => spec.onDuplicate === "replace");
    const [, keys, account, names] = await Promise.all([
      lockForNewPriorities(tx, valid, queueNamed),
      KeyHolders.of(tx, keyRefs.filter(succeeded), mayReplace),
      tx.account.reserve(valid.length),
      NameCheck.of(tx, nameRefs.filter(succeeded), policy.taskTombstoneMs),
    ]);
    const needsRights = ({ queue, sender }: EnqueueRequest): boolean =>
      !sender?.admin && queueNamed(queue).settings.mode === "push";
    if (mapOutcomes(valid, needsRights).includes(true)) await sendRights.refresh(tx);
    const { now } = tx;
    const { etaHorizonMs } = policy;
    const room = new StorageRoom(account);
    let id = account.nextTaskId;
    let admittedBytes = 0;

    const outcomes = mapOutcomes(requests, ({ queue: queueName, spec, pullField, sender }): EnqueuedTask => {
      const queue = queueNamed(queueName);
      if (pullField !== undefined) checkMode(queue, "pull", pullField);
      const task = newTask(spec, { queue, id: id++, now, etaHorizonMs, appHostname, urlGuard, sender });
      const refusal = task.request && sendRights.refusal(queue, sendRights.sentRequest(queue, task.request));
      if (refusal) throw new ServiceError("PERMISSION_DENIED", refusal);
      names.checkFree(queue, task, now);
      const holder = keys.holderOf(queue, task);
      if (holder !== undefined && spec.onDuplicate !== "replace") {
        names.end(queue, task);
        return { queue, task, duplicate: { task: holder, isKept: true } };
      }
      const diskShortage = store.diskShortage(admittedBytes + task.size);
      if (diskShortage !== undefined) throw new ServiceError("DISK_FULL", diskShortage);
      room.take(task.size, holder?.size);
      admittedBytes += task.size;
      names.take(queue, task);
      keys.take(queue, task);
      if (holder === undefined) return { queue, task };
      names.end(queue, holder);
      return { queue, task, duplicate: { task: holder, isKept: false } };
    });

    if (atomic && !outcomes.every(succeeded)) {
      const error = skipped();
      return mapOutcomes(outcomes, () => error);
    }
    record(ledger, outcomes.filter(succeeded));
    return outcomes;
  };
}

/** A new priority is stored in its queue's row, which must be locked before any dedup key, task or total. */
function lockForNewPriorities(
  tx: Transaction,
  requests: readonly EnqueueRequest[],
  queueNamed: (name: string) => Queue,
): Promise<unknown> | undefined {
  const prioritized = requests.filter(({ spec }) => spec.priority !== 0);
  if (prioritized.length === 0) return undefined;
  const queues = mapOutcomes(prioritized, ({ queue, spec }) => {
    const found = queueNamed(queue);
    return found.priorities.includes(spec.priority) ? [] : [found];
  });
  const inOrder = [...new Set(queues.filter(succeeded).flat())].sort((a, b) => a.id - b.id);
  return Promise.all(inOrder.map(({ name }) => tx.queues.useToDispatch(name)));
}

function record(ledger: Ledger, accepted: readonly EnqueuedTask[]): void {
  const replaced = new Map<TaskHead, Queue>();
  for (const { queue, duplicate } of accepted) if (duplicate?.isKept === false) replaced.set(duplicate.task, queue);
  for (const { queue, task, duplicate } of accepted) {
    // A task that a later item of the same batch replaces is never stored.
    if (replaced.delete(task) || duplicate?.isKept) ledger.discard(queue, task);
    else ledger.add(queue, task);
  }
  for (const [task, queue] of replaced) ledger.removeReplaced(queue, task);
}
