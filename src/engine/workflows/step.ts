import { firstWithin, KIB } from "../../core/limits.js";
import { isBeingPurged } from "../../core/queues/queue.js";
import { ON_FINISH_KEY } from "../../core/tasks/task.js";
import { MEMBER_STATES, type Member } from "../../core/workflows/member.js";
import {
  cancel,
  deadlineOf,
  type EndedBytes,
  finalStateOf,
  mayFinish,
  needsStep,
  type Workflow,
} from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import { BYTES_PER_STEP } from "../maintenance/steps.js";
import type { Ledger } from "../transaction/ledger.js";
import { Graph, STEP } from "./graph.js";
import { LockedWorkflows } from "./locked-workflows.js";
import { type Chores, moveTasks } from "./move-tasks.js";

/** What an edge weighs beside the sizes of tasks, so that a step which deletes members deletes few enough edges. */
const EDGE_BYTES = KIB;

export interface StepResult {
  readonly hasMore: boolean;
  /** The number of changes that the step took in, if they led to nothing but new counts. */
  readonly onlyCounted: number;
  /** The totals of the workflows that have not settled. */
  readonly held: EndedBytes;
}

/**
 * Moves the workflows on by a bounded amount of work.
 *
 * The transaction that ends a task only records an event. It cannot release the task's children itself: it has locked
 * its queues already, and theirs may be others. That also keeps a workflow's row out of the workers' transactions.
 *
 * A step locks the workflows first, decides from their members alone what is to happen, and only then locks queues and
 * tasks. The events are deleted in the same transaction, so each takes effect exactly once, whichever server runs it.
 */
export async function stepWorkflows(tx: Transaction, ledger: Ledger): Promise<StepResult> {
  const [due, waiting, totals] = await Promise.all([
    tx.workflows.lockDue(STEP.events),
    tx.workflows.events(STEP.events),
    tx.workflows.totals(),
  ]);
  if (due.length === 0) return { hasMore: waiting.length > 0, onlyCounted: 0, held: totals.held };
  const workflows = new LockedWorkflows(tx, due);
  const ofLocked = waiting.filter(({ workflowId }) => workflows.get(workflowId) !== undefined);
  const events = firstWithin(ofLocked, STEP.changes, ({ changes }) => changes.length);
  const hasAllEvents = events.length === waiting.length && waiting.length < STEP.events;

  const graph = new Graph(tx, workflows);
  const applied = events.flatMap(({ changes }) => changes);
  await graph.apply(applied);
  for (const { workflowId, changes } of events) {
    const repair = workflows.get(workflowId)?.repair;
    if (repair) repair.waitingRetries -= changes.filter(([, state]) => state === "released").length;
  }
  for (const workflow of due) if (hasReachedDeadline(workflow, tx.now)) passDeadline(workflow);
  await graph.passOn();
  const chores = await findChores(tx, graph, due);
  const delayed = await finish(tx, graph, due.filter(mayFinish));
  await moveTasks(tx, ledger, graph, chores);

  for (const workflow of due) {
    const { repair, hasPendingMembers } = workflow;
    const hasWork = hasPendingMembers || repair?.retrying !== undefined || repair?.skippedAfterId !== undefined;
    if (repair?.waitingRetries === 0 && !hasWork) workflow.repair = null;
  }
  if (events.length > 0) await tx.workflows.deleteEvents(events.map(({ id }) => id));
  const { held: growth } = await workflows.save(ledger);
  const held = { finished: totals.held.finished + growth.finished, failed: totals.held.failed + growth.failed };
  if (chores.deleteWorkflows.length > 0) await tx.workflows.delete(chores.deleteWorkflows);
  const moved = due.filter((workflow) => !delayed.has(workflow));
  const hasMore = !hasAllEvents || moved.length >= STEP.events || moved.some(needsStep);
  return { hasMore, onlyCounted: hasMore || graph.decided.size > 0 ? 0 : applied.length, held };
}

function hasReachedDeadline(workflow: Workflow, now: number): boolean {
  return (deadlineOf(workflow) ?? Infinity) <= now;
}

function passDeadline(workflow: Workflow): void {
  if (workflow.settledAt === null) cancel(workflow);
  else workflow.state = "dropped";
}

/**
 * Finishes workflows, and releases their `on_finish` tasks. Returns those that have to wait, because a purge that is
 * under way would cancel their `on_finish` in its next step.
 */
async function finish(tx: Transaction, graph: Graph, workflows: readonly Workflow[]): Promise<Set<Workflow>> {
  const blocked = workflows.flatMap(({ onFinish }) => (onFinish?.state === "blocked" ? onFinish : []));
  const delayed = new Set<Workflow>();
  if (blocked.length > 0) {
    const [members, queues] = await Promise.all([
      tx.members.get(blocked.map(({ id }) => id)),
      tx.queues.get([...new Set(blocked.map(({ queue }) => queue))]),
    ]);
    const purged = new Set(queues.filter((queue) => isBeingPurged(queue, tx.now)).map(({ name }) => name));
    for (const member of members) {
      if (purged.has(member.queue)) delayed.add(graph.workflowOf(member));
      else graph.decide(graph.own(member), "released");
    }
  }
  for (const workflow of workflows) {
    if (!delayed.has(workflow)) Object.assign(workflow, { state: finalStateOf(workflow), finishedAt: tx.now });
  }
  return delayed;
}

/** Finds the next tasks of the workflows that are being cancelled, retried or dropped. They share the step equally. */
async function findChores(tx: Transaction, graph: Graph, due: readonly Workflow[]): Promise<Chores> {
  const chores: Chores = { cancel: [], retry: [], drop: [], deleteWorkflows: [] };
  const isCancelling = ({ state, isCancelled }: Workflow): boolean => state === "running" && isCancelled;
  const busy = due.filter((each) => each.state === "dropped" || isCancelling(each) || each.repair?.retrying);
  const limit = Math.ceil(STEP.chores / busy.length);
  const share = (members: readonly Member[]): Member[] =>
    firstWithin(members.slice(0, limit), BYTES_PER_STEP / busy.length, weightOf).map((member) => graph.own(member));

  async function find(workflow: Workflow): Promise<void> {
    const inStates = async (states: typeof MEMBER_STATES, afterId = 0, most = limit): Promise<Member[]> =>
      (await Promise.all(states.map((state) => tx.members.list(workflow.id, state, afterId, most)))).flat();
    const { repair } = workflow;
    if (workflow.state === "dropped") {
      const members = await inStates(MEMBER_STATES);
      const dropped = share(members);
      chores.drop.push(...dropped);
      if (dropped.length === members.length && members.length < limit) chores.deleteWorkflows.push(workflow.id);
    } else if (repair?.retrying !== undefined) {
      const { retrying } = repair;
      // A member that has yet to hear of an earlier retry would take that for the later one.
      if (repair.waitingRetries > 0) return;
      const members = share(await inStates(["failed"], retrying.afterId));
      chores.retry.push(...members.filter(isOrdinary).map((member) => ({ member, failedBy: retrying.failedBy })));
      if (members.length > 0) retrying.afterId = (members.at(-1) as Member).id;
      else repair.retrying = undefined;
    } else {
      // The limit is raised so that a page is never filled by `on_finish` tasks alone.
      const live = await inStates(["released", "blocked"], 0, limit + workflow.liveOnFinishes);
      chores.cancel.push(...share(live.filter(isOrdinary)));
    }
  }

  await Promise.all(busy.map(find));
  return chores;
}

function isOrdinary({ key }: Member): boolean {
  return key !== ON_FINISH_KEY;
}

function weightOf({ size, keptSize, parents }: Member): number {
  return Math.max(size, keptSize) + (parents?.count ?? 0) * EDGE_BYTES;
}
