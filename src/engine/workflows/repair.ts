import { LIMITS } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import { ON_FINISH_KEY, type Task, type TaskHead } from "../../core/tasks/task.js";
import { generatedName } from "../../core/tasks/task-name.js";
import { blocked, type MemberState, newMember } from "../../core/workflows/member.js";
import { countMember, type Repair, type Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger } from "../transaction/ledger.js";
import { type Claim, mayHaveQuota, Quotas } from "../transaction/quotas.js";
import { TagLedger } from "../transaction/tag-ledger.js";
import { LockedWorkflows } from "./locked-workflows.js";
import { readWhole, takesBack } from "./stored-tasks.js";

// A retry of a workflow's task begins a repair. The retry's own transaction makes the workflow run again, stores its next
// `on_finish`, and sets room aside for all its skipped tasks. The steps that follow block those again whose parents can
// now complete, and then give back the room that is left. Which tasks those are is not known sooner, because finding out
// takes a walk of the graph.
//
// Room under a quota is not set aside, because the tasks may have any number of tags. The retry is refused if they do not
// fit now, and each step checks again. A task that no longer fits stays as it is, until the next repair.

const NEW_REPAIR: Readonly<Repair> = { reservedBytes: 0, waitingRetries: 0 };

/**
 * Locks the workflows of a queue's tasks. It must come before any queue is locked, so the tasks are not locked yet.
 * Queues are locked all at once, so if a repair may need those of `on_finish` tasks, it locks them and this one.
 */
export async function lockWorkflowsOf(
  tx: Transaction,
  queueName: string,
  tasks: readonly (TaskHead | undefined)[],
): Promise<LockedWorkflows> {
  const ids = new Set(tasks.flatMap((task) => task?.extras?.workflow?.id ?? []));
  const workflows = ids.size === 0 ? [] : await tx.workflows.lock([...ids]);
  const others = workflows.filter(needsOnFinish).map(({ onFinish }) => onFinish.queue);
  if (others.length > 0) await tx.queues.lockShared([...new Set([queueName, ...others])]);
  return new LockedWorkflows(tx, workflows);
}

type WithOnFinish = Workflow & { onFinish: NonNullable<Workflow["onFinish"]> };

function needsOnFinish(workflow: Workflow): workflow is WithOnFinish {
  return workflow.state !== "running" && workflow.onFinish !== null;
}

/** What a repair needs to give a finished workflow a copy of its `on_finish`. */
interface Renewal extends Claim {
  readonly model: Task;
  /** The earlier `on_finish`, while it is a failed task. The copy then takes its place. */
  failed: TaskHead | undefined;
}

interface RetryLimits {
  readonly quotas: Quotas;
  readonly firstTaskId: number;
  /** Both are by the workflows' ids. `later` has the first of the tasks that a new repair's steps may make live. */
  readonly later: ReadonlyMap<number, readonly Claim[]>;
  readonly renewals: ReadonlyMap<number, Renewal>;
}

/** Decides, for one transaction, which failed tasks may be retried, and begins the repairs of their workflows. */
export class Retries {
  readonly #now: number;
  readonly #ledger: Ledger;
  readonly #workflows: LockedWorkflows;
  readonly #limits: RetryLimits;
  #nextTaskId: number;

  private constructor(now: number, ledger: Ledger, workflows: LockedWorkflows, limits: RetryLimits) {
    this.#now = now;
    this.#ledger = ledger;
    this.#workflows = workflows;
    this.#limits = limits;
    this.#nextTaskId = limits.firstTaskId;
  }

  /** Reads the limits that the retried tasks must fit, together with their workflows' members in `laterStates`. */
  static async of(
    tx: Transaction,
    ledger: Ledger,
    workflows: LockedWorkflows,
    retried: readonly Omit<Claim, "size">[],
    laterStates: readonly MemberState[] = ["skipped"],
  ): Promise<Retries> {
    const renewals = await readRenewals(tx, workflows.all.filter(needsOnFinish));
    const later = await laterClaims(
      tx,
      workflows.all.filter(({ repair }) => repair === null),
      laterStates,
    );
    // The queues of the later tasks are not locked, so the tags are read without the ledger, which might write.
    const quotas = new Quotas(tx, {
      tagsOf: (queue) =>
        queue.settings.flowControl?.fair ? new TagLedger(tx, queue, queue.settings.flowControl) : undefined,
      noteRefusal: (refusal) => ledger.noteRefusal(refusal),
    });
    const [, { nextTaskId }] = await Promise.all([
      quotas.read([...retried, ...renewals.values(), ...[...later.values()].flat()]),
      quotas.readAccount(renewals.size),
    ]);
    return new Retries(tx.now, ledger, workflows, { quotas, firstTaskId: nextTaskId, later, renewals });
  }

  /**
   * Takes the room that the retry of a failed task needs, and begins the repair of its workflow if it has one. Returns
   * false if the task must not be retried. Otherwise the caller must retry it, because the repair waits for its event.
   */
  admit(queue: Queue, { id, tag, size, extras }: TaskHead): boolean {
    const { quotas, renewals } = this.#limits;
    const claim = { queue, tag, size };
    if (extras?.workflow === undefined) {
      quotas.take(claim);
      return true;
    }
    const workflow = this.#workflows.get(extras.workflow.id);
    if (workflow === undefined || workflow.state === "dropped") return false;
    if (extras.workflow.key === ON_FINISH_KEY) {
      // A repair gives the workflow a new `on_finish`, which takes the place of the failed one.
      if (workflow.state === "running") return false;
      quotas.take(claim);
      const renewal = renewals.get(workflow.id);
      if (renewal?.failed?.id === id) renewal.failed = undefined;
    } else if (workflow.isCancelled) return false;
    else this.beginRepair(workflow, [claim], 0);
    workflow.repair ??= { ...NEW_REPAIR };
    workflow.repair.waitingRetries++;
    return true;
  }

  /** The `retried` tasks are made live by the caller's transaction, and `laterBytes` by the steps of the repair. */
  beginRepair(workflow: Workflow, retried: readonly Claim[], laterBytes: number): Repair {
    const { quotas, later, renewals } = this.#limits;
    const repair = workflow.repair ?? { ...NEW_REPAIR };
    const renewal = needsOnFinish(workflow) ? renewals.get(workflow.id) : undefined;
    const added = renewal ? [...retried, renewal] : retried;
    const lacking = Math.max(0, workflow.bytes.skipped + laterBytes - repair.reservedBytes);
    quotas.takeForRepair(
      [...added, ...((workflow.repair === null && later.get(workflow.id)) || [])],
      added.reduce((sum, { size }) => sum + size, lacking),
      workflow,
    );
    if (renewal) this.#renewOnFinish(workflow, renewal);
    if (workflow.hasUnrestored) repair.skippedAfterId = 0;
    repair.reservedBytes += lacking;
    Object.assign(workflow, { state: "running", finishedAt: null, repair, hasUnrestored: undefined });
    return repair;
  }

  /** The earlier `on_finish` may still be running, so the copy has a generated name. */
  #renewOnFinish(workflow: Workflow, { queue, model, failed }: Renewal): void {
    const id = this.#nextTaskId++;
    const task = { ...blocked(model, this.#now), id, name: generatedName(id), createdAt: this.#now };
    if (failed) this.#ledger.finish(queue, failed, "cancelled");
    this.#ledger.add(queue, task);
    workflow.onFinish = { id, queue: queue.name, name: task.name, size: task.size, state: "blocked" };
    const member = newMember(workflow.id, ON_FINISH_KEY, queue.name, task, undefined);
    countMember(workflow, member, +1);
    this.#workflows.addMember(member);
  }
}

/** Leaves out an `on_finish` that is gone, or whose queue cannot take it any more. */
async function readRenewals(tx: Transaction, workflows: readonly WithOnFinish[]): Promise<Map<number, Renewal>> {
  const renewals = new Map<number, Renewal>();
  if (workflows.length === 0) return renewals;
  const ids = workflows.map(({ onFinish }) => onFinish.id);
  const found = await tx.queues.lockShared([...new Set(workflows.map(({ onFinish }) => onFinish.queue))]);
  const queues = new Map(found.map((queue) => [queue.name, queue]));
  const heads = new Map((await tx.tasks.lockByIds(ids)).map((task) => [task.id, task]));
  const [unfinished, finished] = await Promise.all([readWhole(tx.tasks, ids), readWhole(tx.finished, ids)]);
  for (const { id, onFinish } of workflows) {
    const [queue, head] = [queues.get(onFinish.queue), heads.get(onFinish.id)];
    const model = (head ? unfinished : finished).get(onFinish.id);
    if (model === undefined || !takesBack(queue, model)) continue;
    const failed = head?.stage === "failed" ? head : undefined;
    renewals.set(id, { queue, tag: model.tag, size: model.size, model, failed });
  }
  return renewals;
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

  async function claimsOf({ id }: Workflow): Promise<[number, Claim[]]> {
    const members = (await Promise.all(states.map((each) => tx.members.list(id, each, 0, limit)))).flat();
    const ordinary = members.filter(({ key }) => key !== ON_FINISH_KEY);
    const queueOf = new Map(ordinary.map((member) => [member.id, queues.get(member.queue)]));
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
