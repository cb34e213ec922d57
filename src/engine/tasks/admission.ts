import { mapResults, ServiceError, succeeded } from "../../core/errors.js";
import type { Policy } from "../../core/limits.js";
import type { AddressRules } from "../../core/push/push-request.js";
import type { Caller } from "../../core/queues/principal.js";
import { checkMode, type Queue } from "../../core/queues/queue.js";
import { checkTag } from "../../core/tasks/checks.js";
import { checkedKey, newTask } from "../../core/tasks/new-task.js";
import type { Membership, Task, TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName, isTaskName } from "../../core/tasks/task-name.js";
import type { TaskSpec } from "../../core/tasks/task-spec.js";
import { quote } from "../../core/text.js";
import { describeDuration } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { KeyRef, TaskRef } from "../../store/task-table.js";
import type { SendRights } from "../queues/send-rights.js";
import type { Ledger, LedgerContext } from "../transaction/ledger.js";
import { type Claim, mayHaveQuota, Quotas } from "../transaction/quotas.js";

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
  readonly workflow?: Membership;
}

export interface QueuedTask {
  readonly queue: Queue;
  readonly task: Task;
}

export interface EnqueuedTask extends QueuedTask {
  /** The task that held the dedup key. If it is kept, `task` has not been stored. Otherwise `task` has replaced it. */
  readonly duplicate?: { readonly task: TaskHead; readonly isKept: boolean };
  /** The finished task that had the same name. It is dropped. */
  readonly namesake?: TaskHead;
}

/** The parts of the engine's context that a transaction needs to accept tasks. */
export interface AdmissionContext extends LedgerContext, AddressRules {
  readonly sendRights: SendRights;
}

/** Decides, one task at a time, which tasks a transaction accepts. */
export interface Admission {
  /** The first of the ids that have been set aside. */
  readonly firstTaskId: number;
  /** Throws unless the task is valid, has a free name and fits every limit. It is not stored until `record` is called. */
  admit(request: EnqueueRequest, id: number): EnqueuedTask;
}

/** Reads all that is needed to decide on the requests. The reads go to the store before this returns its promise. */
export async function admissionOf(
  { store, policy, appHostname, urlGuard, sendRights }: AdmissionContext,
  tx: Transaction,
  ledger: Ledger,
  queueNamed: (name: string) => Queue,
  requests: readonly EnqueueRequest[],
  idCount: number,
): Promise<Admission> {
  const named = requests.filter(({ spec }) => isTaskName(spec.name) && !isGeneratedName(spec.name));
  const nameRefs = mapResults(named, ({ queue, spec }) => ({ queue: queueNamed(queue), name: spec.name }));
  const keyed = requests.filter(({ spec }) => spec.dedupKey !== "");
  const keyRefs = mapResults(keyed, ({ queue, spec }) => ({ queue: queueNamed(queue), ...checkedKey(spec) }));
  // If a task may be replaced, the tasks that hold the keys are locked, so that none goes out meanwhile.
  const mayReplace = keyed.some(({ spec }) => spec.onDuplicate === "replace");
  const quotas = new Quotas(tx, ledger);
  // `admit` adds to the two maps, because an earlier item of the batch may have taken a key or a name.
  const [, holders, account, nameUses, namesakes] = await Promise.all([
    lockForNewPriorities(tx, requests, queueNamed),
    readIntoMap(keyRefs.filter(succeeded), dedupEntry, (refs) => tx.tasks.findByKeys(refs, mayReplace)),
    quotas.readAccount(idCount),
    readIntoMap(nameRefs.filter(succeeded), nameEntry, (refs) => tx.names.find(refs)),
    readIntoMap(nameRefs.filter(succeeded), nameEntry, (refs) => tx.finished.find(refs)),
    quotas.read(claimsOf(requests, queueNamed)),
  ]);
  const needsRights = ({ queue, sender }: EnqueueRequest): boolean =>
    !sender?.admin && queueNamed(queue).settings.mode === "push";
  if (mapResults(requests, needsRights).includes(true)) await sendRights.refresh(tx);
  const holding = await unsettledWorkflowsOf(tx, [...namesakes.values()]);
  const { etaHorizonMs } = policy;
  let admittedBytes = 0;

  /** `endedAt` is `null` for a live task. `Infinity` gives a tombstone that lasts for the rest of the batch. */
  function useName(queue: Queue, { name }: TaskHead, endedAt: number | null): void {
    if (!isGeneratedName(name)) nameUses.set(nameEntry({ queue, name }), { endedAt });
  }

  function admit({ queue: queueName, spec, pullField, sender, workflow }: EnqueueRequest, id: number): EnqueuedTask {
    const { now } = tx;
    const queue = queueNamed(queueName);
    if (pullField !== undefined) checkMode(queue, "pull", pullField);
    const task = newTask(spec, { queue, id, now, etaHorizonMs, appHostname, urlGuard, sender, workflow });
    sendRights.check(queue, task);
    const { name, namespace, dedupKey } = task;
    const nameUse = spec.name === "" ? undefined : nameUses.get(nameEntry({ queue, name }));
    const namesake = spec.name === "" ? undefined : namesakes.get(nameEntry({ queue, name }));
    if (holding.has(namesake?.extras?.workflow?.id)) checkNameFree({ queue, task }, null, now, policy);
    if (nameUse !== undefined) checkNameFree({ queue, task }, nameUse.endedAt, now, policy);
    const key = dedupKey === "" ? undefined : dedupEntry({ queue, namespace, dedupKey });
    const holder = key === undefined ? undefined : holders.get(key);
    if (holder !== undefined && spec.onDuplicate !== "replace") {
      useName(queue, task, Infinity);
      return { queue, task, namesake, duplicate: { task: holder, isKept: true } };
    }
    const diskShortage = store.diskShortage(admittedBytes + task.size);
    if (diskShortage !== undefined) throw new ServiceError("DISK_FULL", diskShortage);
    quotas.take({ queue, tag: task.tag, size: task.size }, holder);
    admittedBytes += task.size;
    useName(queue, task, null);
    if (key !== undefined) holders.set(key, task);
    if (holder === undefined) return { queue, task, namesake };
    useName(queue, holder, Infinity);
    return { queue, task, namesake, duplicate: { task: holder, isKept: false } };
  }

  return { firstTaskId: account.nextTaskId, admit };
}

/** Leaves out the requests that no quota concerns, and those that `admit` will refuse for their queue or tag. */
function claimsOf(requests: readonly EnqueueRequest[], queueNamed: (name: string) => Queue): Omit<Claim, "size">[] {
  const claims: Omit<Claim, "size">[] = [];
  mapResults(requests, ({ queue: name, spec: { tag } }) => {
    const queue = queueNamed(name);
    if (!mayHaveQuota(queue)) return;
    checkTag(tag);
    claims.push({ queue, tag });
  });
  return claims;
}

/** Returns the ids of those of the tasks' workflows that still need their finished tasks. */
async function unsettledWorkflowsOf(
  tx: Transaction,
  tasks: readonly (TaskHead | undefined)[],
): Promise<Set<number | undefined>> {
  const ids = new Set(tasks.flatMap((task) => task?.extras?.workflow?.id ?? []));
  const workflows = ids.size === 0 ? [] : await tx.workflows.get([...ids]);
  return new Set(workflows.filter(({ settledAt }) => settledAt === null).map(({ id }) => id));
}

async function readIntoMap<Ref, Found>(
  refs: readonly Ref[],
  entryOf: (ref: Ref) => string,
  read: (refs: readonly Ref[]) => Promise<Found[]>,
): Promise<Map<string, Found | undefined>> {
  const found = refs.length === 0 ? [] : await read(refs);
  return new Map(refs.map((ref, index) => [entryOf(ref), found[index]]));
}

/** A namespace cannot contain a slash, so no two refs give the same text. */
function dedupEntry({ queue, namespace, dedupKey }: KeyRef): string {
  return `${queue.id}/${namespace}/${dedupKey}`;
}

function nameEntry({ queue, name }: TaskRef): string {
  return `${queue.id}/${name}`;
}

function checkNameFree({ queue, task }: QueuedTask, endedAt: number | null, now: number, policy: Policy): void {
  const name = `name ${quote(task.name)}`;
  if (endedAt === null) {
    throw new ServiceError("TASK_ALREADY_EXISTS", `${name} belongs to a task in queue ${quote(queue.name)}`);
  }
  if (now < endedAt + policy.taskTombstoneMs) {
    const duration = describeDuration(policy.taskTombstoneMs);
    throw new ServiceError("TOMBSTONED_TASK", `${name} belonged to a task that ended within ${duration}`);
  }
}

/** A new priority is stored in its queue's row, which must be locked before any dedup key, task or total. */
function lockForNewPriorities(
  tx: Transaction,
  requests: readonly EnqueueRequest[],
  queueNamed: (name: string) => Queue,
): Promise<unknown> | undefined {
  const prioritized = requests.filter(({ spec }) => spec.priority !== 0);
  if (prioritized.length === 0) return undefined;
  const queues = mapResults(prioritized, ({ queue, spec }) => {
    const found = queueNamed(queue);
    return found.priorities.includes(spec.priority) ? [] : [found];
  });
  const inOrder = [...new Set(queues.filter(succeeded).flat())].sort((a, b) => a.id - b.id);
  return Promise.all(inOrder.map(({ name }) => tx.queues.lockForDispatch(name)));
}

/** Adds the tasks that were admitted to the ledger. */
export async function record(ledger: Ledger, accepted: readonly EnqueuedTask[]): Promise<void> {
  const replaced = new Map<TaskHead, Queue>();
  for (const { queue, duplicate } of accepted) if (duplicate?.isKept === false) replaced.set(duplicate.task, queue);
  for (const { queue, task, duplicate } of accepted) {
    if (duplicate?.isKept) ledger.discard(queue, task);
    else if (replaced.delete(task)) ledger.supersede(queue, task);
    else ledger.add(queue, task);
  }
  for (const [task, queue] of replaced) ledger.finish(queue, task, "cancelled");
  const namesakes = accepted.flatMap(({ namesake }) => namesake ?? []);
  if (namesakes.length === 0) return;
  const dropped = await ledger.dropFinished([...new Set(accepted.map(({ queue }) => queue))], namesakes);
  if (dropped.length < namesakes.length && namesakes.some(({ stage }) => stage === "skipped")) {
    throw new ServiceError("TRANSIENT_ERROR", "the repair of a workflow may have taken a task's name meanwhile");
  }
}
