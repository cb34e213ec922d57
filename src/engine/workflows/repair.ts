import { LIMITS } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { ON_FINISH_KEY } from "../../core/tasks/task.js";
import type { MemberState } from "../../core/workflows/member.js";
import { bytesToRestore, type Repair, type Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger } from "../transaction/ledger.js";
import { type Claim, mayHaveQuota, Quotas } from "../transaction/quotas.js";
import { TagLedger } from "../transaction/tag-ledger.js";
import { LockedWorkflows } from "./locked-workflows.js";

// A retry of a workflow's task begins a repair. The retry's own transaction makes the workflow run again, and sets room
// aside for all its skipped tasks. The steps that follow block those again whose parents can now complete, and then give
// back the room that is left. Which tasks those are is not known sooner, because finding out takes a walk of the graph.
//
// Room under a quota is not set aside, because the tasks may have any number of tags. The retry is refused if they do not
// fit now, and each step checks again. A task that no longer fits stays as it is, until the next repair.

const NEW_REPAIR: Readonly<Repair> = { reservedBytes: 0, needsOnFinish: false, waitingRetries: 0 };

/** Locks the workflows of the tasks. It must come before any queue is locked, so the tasks are not locked yet. */
export async function lockWorkflowsOf(
  tx: Transaction,
  tasks: readonly (TaskHead | undefined)[],
): Promise<LockedWorkflows> {
  const ids = new Set(tasks.flatMap((task) => task?.extras?.workflow?.id ?? []));
  return new LockedWorkflows(tx, ids.size === 0 ? [] : await tx.workflows.lock([...ids]));
}

export interface RetryRoom {
  readonly quotas: Quotas;
  /** The first of the tasks that a new repair may make live, by their workflows' ids. */
  readonly later: ReadonlyMap<number, readonly Claim[]>;
}

/** Reads the limits that the retried tasks must fit, together with their workflows' members in `laterStates`. */
export async function roomForRetries(
  tx: Transaction,
  ledger: Ledger,
  workflows: LockedWorkflows,
  retried: readonly Omit<Claim, "size">[],
  laterStates: readonly MemberState[] = ["skipped"],
): Promise<RetryRoom> {
  const later = await laterClaims(
    tx,
    workflows.all.filter(({ repair }) => repair === null),
    laterStates,
  );
  // Only the queue of the retried tasks is locked, so the tags are read without the ledger, which might write.
  const quotas = new Quotas(tx, {
    tagsOf: (queue) =>
      queue.settings.flowControl?.fair ? new TagLedger(tx, queue, queue.settings.flowControl) : undefined,
    noteRefusal: (refusal) => ledger.noteRefusal(refusal),
  });
  await Promise.all([quotas.read([...retried, ...[...later.values()].flat()]), quotas.readAccount()]);
  return { quotas, later };
}

async function laterClaims(
  tx: Transaction,
  workflows: readonly Workflow[],
  states: readonly MemberState[],
): Promise<Map<number, Claim[]>> {
  const names = [...new Set(workflows.flatMap(({ queues }) => queues))];
  const found = names.length === 0 ? [] : await tx.queues.get(names);
  const queues = new Map(found.filter(mayHaveQuota).map((queue) => [queue.name, queue]));
  const limit = Math.ceil(LIMITS.batchItems / workflows.length);

  async function claimsOf({ id, state, onFinish }: Workflow): Promise<[number, Claim[]]> {
    const members = (await Promise.all(states.map((each) => tx.members.list(id, each, 0, limit)))).flat();
    const all = [
      ...members.filter(({ key }) => key !== ON_FINISH_KEY),
      ...(state !== "running" && onFinish ? [onFinish] : []),
    ];
    const queueOf = new Map(all.map((member) => [member.id, queues.get(member.queue)]));
    const ids = [...queueOf.keys()];
    const tasks = (await Promise.all([tx.tasks.getByIds(ids), tx.finished.getByIds(ids)])).flat();
    return [
      id,
      tasks.flatMap(({ id, tag, size }) => {
        const queue = queueOf.get(id);
        return queue ? { queue, tag, size } : [];
      }),
    ];
  }

  return new Map(
    await Promise.all(workflows.filter((each) => each.queues.some((name) => queues.has(name))).map(claimsOf)),
  );
}

/**
 * Takes the room that the retry of a failed task needs, and begins the repair of its workflow if it has one. Returns
 * false if the task must not be retried. Otherwise the caller must retry it, because the repair waits for its event.
 */
export function admitRetry(
  queue: Queue,
  { tag, size, extras }: TaskHead,
  workflows: LockedWorkflows,
  room: RetryRoom,
): boolean {
  const claim = { queue, tag, size };
  const workflow = extras?.workflow && workflows.get(extras.workflow.id);
  if (extras?.workflow === undefined) {
    room.quotas.take(claim);
    return true;
  }
  if (workflow === undefined || workflow.state === "dropped") return false;
  if (extras.workflow.key === ON_FINISH_KEY) {
    // A repair gives the workflow a new `on_finish`, which takes the place of the failed one.
    if (workflow.state === "running") return false;
    room.quotas.take(claim);
  } else if (workflow.isCancelled) return false;
  else beginRepair(workflow, room, [claim], 0);
  workflow.repair ??= { ...NEW_REPAIR };
  workflow.repair.waitingRetries++;
  return true;
}

/** The `retried` tasks are made live by the caller's transaction, and `laterBytes` by the steps of the repair. */
export function beginRepair(
  workflow: Workflow,
  { quotas, later }: RetryRoom,
  retried: readonly Claim[],
  laterBytes: number,
): Repair {
  const repair = workflow.repair ?? { ...NEW_REPAIR };
  const lacking = Math.max(0, bytesToRestore(workflow) + laterBytes - repair.reservedBytes);
  const claims = [...retried, ...((workflow.repair === null && later.get(workflow.id)) || [])];
  quotas.takeForRepair(
    claims,
    retried.reduce((sum, { size }) => sum + size, lacking),
    workflow,
  );
  if (workflow.hasUnrestored) repair.skippedAfterId = 0;
  repair.reservedBytes += lacking;
  repair.needsOnFinish ||= workflow.state !== "running";
  Object.assign(workflow, { state: "running", finishedAt: null, repair, hasUnrestored: undefined });
  return repair;
}
