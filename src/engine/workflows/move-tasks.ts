import { type Result, type ServiceError, toResult } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import { lostResult } from "../../core/tasks/ending.js";
import { freshStatus, isLive, ON_FINISH_KEY, type Task, type TaskHead } from "../../core/tasks/task.js";
import { generatedName } from "../../core/tasks/task-name.js";
import { blocked, type Member, newMember, released, whySkipped } from "../../core/workflows/member.js";
import { bytesToRestore, countMember, type Repair, type Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { TaskLists } from "../../store/task-table.js";
import type { Ledger } from "../transaction/ledger.js";
import { type Claim, Quotas } from "../transaction/quotas.js";
import type { Graph } from "./graph.js";

/** The work of a step that does not follow from the graph. */
export interface Chores {
  readonly cancel: Member[];
  readonly retry: { readonly member: Member; readonly failedBy: number }[];
  /** The members of dropped workflows, to delete with their tasks. */
  readonly drop: Member[];
  /** The dropped workflows that have no other members. */
  readonly deleteWorkflows: number[];
  readonly renewOnFinish: Workflow[];
}

/** What the functions below share. The tasks are those that were live or failed, and they are locked. */
interface Move {
  readonly tx: Transaction;
  readonly ledger: Ledger;
  readonly graph: Graph;
  /** It leaves out the total storage limit, under which a repair has set room aside. */
  readonly quotas: Quotas;
  readonly queues: ReadonlyMap<string, Queue>;
  readonly tasks: ReadonlyMap<number, TaskHead>;
}

/**
 * Makes the tasks follow what a step has decided. A task may have ended since its member last heard of it. It is then
 * left alone, and its event puts the member right.
 */
export async function moveTasks(tx: Transaction, ledger: Ledger, graph: Graph, chores: Chores): Promise<void> {
  const decided = [...graph.decided].filter(([member, before]) => member.state !== before);
  const needed = [
    ...decided.map(([member]) => member),
    ...chores.cancel,
    ...chores.retry.map(({ member }) => member),
    ...chores.drop,
    ...chores.renewOnFinish.flatMap(({ onFinish }) => onFinish ?? []),
  ];
  if (needed.length > 0) {
    const queues = await tx.queues.lockShared([...new Set(needed.map(({ queue }) => queue))]);
    const tasks = await tx.tasks.lockByIds(needed.map(({ id }) => id));
    const move = {
      tx,
      ledger,
      graph,
      quotas: new Quotas(tx, ledger),
      queues: new Map(queues.map((queue) => [queue.name, queue])),
      tasks: new Map(tasks.map((task) => [task.id, task])),
    };
    for (const [member, before] of decided) if (before === "blocked") leaveBlocked(move, member);
    for (const member of chores.cancel) cancel(move, member);
    await move.quotas.read(chores.retry.flatMap(({ member }) => claimOf(move, member) ?? []));
    await restore(
      move,
      decided.flatMap(([member, before]) => (before === "skipped" ? member : [])),
    );
    for (const { member, failedBy } of chores.retry) retry(move, member, failedBy);
    await drop(move, chores.drop);
    await renewOnFinishes(move, chores.renewOnFinish);
    await graph.apply(ledger.takeWorkflowEvents().flatMap(({ changes }) => changes));
  }
  await graph.save(chores.drop);
}

function leaveBlocked({ tx, ledger, graph, queues, tasks }: Move, member: Member): void {
  const [queue, task] = [queues.get(member.queue), tasks.get(member.id)];
  if (queue === undefined || task?.stage !== "blocked") graph.setState(member, "cancelled");
  else if (member.state === "released") ledger.update(queue, task, released(task, tx.now));
  else {
    ledger.finish(queue, task, "skipped", lostResult(whySkipped(member)));
    // The repair that is under way may have to block this task again, so it takes over the task's room.
    const { repair } = graph.workflowOf(member);
    if (repair !== null) repair.reservedBytes += task.size;
  }
}

function cancel({ ledger, queues, tasks }: Move, { id, queue }: Member): void {
  const task = tasks.get(id);
  if (task !== undefined && isLive(task)) ledger.finish(queues.get(queue) as Queue, task, "cancelled");
}

function claimOf({ queues, tasks }: Move, member: Member): Claim | undefined {
  const [queue, task] = [queues.get(member.queue), tasks.get(member.id)];
  return queue && task && { queue, tag: task.tag, size: task.size };
}

/** Takes a task's room under its quotas, or returns why it does not fit. */
function refusalOf({ quotas }: Move, queue: Queue, { tag, size }: TaskHead): Result<undefined> {
  return toResult(() => void quotas.take({ queue, tag, size }));
}

/** A task that failed after the retry was asked for is not part of it, and has no room set aside. */
function retry(move: Move, member: Member, failedBy: number): void {
  const { tx, ledger, graph, queues, tasks } = move;
  const [task, workflow] = [tasks.get(member.id), graph.workflowOf(member)];
  const repair = workflow.repair as Repair;
  if (member.state !== "failed" || task?.stage !== "failed" || task.due > failedBy) return;
  if (repair.reservedBytes < task.size + bytesToRestore(workflow)) return;
  const queue = queues.get(member.queue) as Queue;
  if (refusalOf(move, queue, task)) return;
  repair.reservedBytes -= task.size;
  ledger.update(queue, task, { ...task, ...freshStatus(tx.now, task.progress) });
}

/**
 * Makes skipped tasks live again. One that is gone, or whose queue cannot take it any more, counts as cancelled.
 * One that a quota refuses stays skipped.
 */
async function restore(move: Move, members: readonly Member[]): Promise<void> {
  if (members.length === 0) return;
  const { tx, ledger, graph } = move;
  const stored = await readWhole(
    tx.finished,
    members.map(({ id }) => id),
  );
  const wanted = members.flatMap((member) => {
    const task = stored.get(member.id);
    const queue = task?.stage === "skipped" ? queueFor(move, member.queue, task) : undefined;
    return task && queue ? { member, task, queue } : [];
  });
  await move.quotas.read(wanted.map(({ queue, task }) => ({ queue, tag: task.tag })));
  const restorable = wanted.filter(({ member, task, queue }) => {
    if (!refusalOf(move, queue, task)) return true;
    graph.setState(member, "skipped");
    graph.workflowOf(member).hasUnrestored = true;
    return false;
  });
  const deleted = new Set((await tx.finished.delete(restorable.map(({ task }) => task.id))).map(({ id }) => id));
  for (const { member, task, queue } of restorable.filter(({ task }) => deleted.has(task.id))) {
    const live = blocked(task, task.eta);
    ledger.add(queue, member.state === "released" ? released(live, tx.now) : live);
    graph.setState(member, member.state, 0);
    (graph.workflowOf(member).repair as Repair).reservedBytes -= task.size;
  }
  for (const member of members)
    if (!deleted.has(member.id) && member.state !== "skipped") graph.setState(member, "cancelled");
}

async function drop({ tx, ledger, queues, tasks }: Move, members: readonly Member[]): Promise<void> {
  if (members.length === 0) return;
  for (const { id, queue } of members) {
    const task = tasks.get(id);
    if (task !== undefined) ledger.drop(queues.get(queue) as Queue, task, task.due);
  }
  const ids = members.map(({ id }) => id);
  await tx.finished.delete(ids);
  await tx.members.delete(ids);
}

async function renewOnFinishes(move: Move, workflows: readonly Workflow[]): Promise<void> {
  if (workflows.length === 0) return;
  const { nextTaskId } = await move.tx.account.reserve(workflows.length);
  for (const [index, workflow] of workflows.entries()) await renewOnFinish(move, workflow, nextTaskId + index);
}

/**
 * Gives a repaired workflow a copy of its `on_finish`, for its next finish. The earlier one may still be running, so the
 * copy has a generated name. If the earlier one has failed, the copy takes its place. A copy that a quota refuses is
 * stored as failed, so that it can be retried once the workflow has finished.
 */
async function renewOnFinish(move: Move, workflow: Workflow, id: number): Promise<void> {
  const { tx, ledger, tasks } = move;
  const repair = workflow.repair as Repair;
  repair.needsOnFinish = false;
  const earlier = workflow.onFinish;
  if (earlier === null) return;
  const head = tasks.get(earlier.id);
  const model = (await readWhole(head === undefined ? tx.finished : tx.tasks, [earlier.id])).get(earlier.id);
  const queue = model && queueFor(move, earlier.queue, model);
  if (model === undefined || queue === undefined) return;
  if (head?.stage === "failed") ledger.finish(queue, head, "cancelled");
  const task = { ...blocked(model, tx.now), id, name: generatedName(id), createdAt: tx.now };
  await move.quotas.read([{ queue, tag: task.tag }]);
  const refusal = refusalOf(move, queue, task);
  ledger.add(queue, refusal ? refused(task, refusal, tx.now) : task);
  repair.reservedBytes -= task.size;
  workflow.onFinish = { ...earlier, id, name: task.name };
  const member = newMember(workflow.id, ON_FINISH_KEY, queue.name, task, undefined);
  if (refusal) member.state = "failed";
  countMember(workflow, member, +1);
  await tx.members.insert([member], []);
}

function refused(task: Task, { message }: ServiceError, now: number): Task {
  const last = { started: null, ended: now, status: 0, outcome: message };
  return { ...task, stage: "failed", due: now, history: { last, firstStarted: null, answered: 0 } };
}

/** Returns the queue if it can take back a task that it once had. */
function queueFor({ queues }: Move, name: string, { request }: Task): Queue | undefined {
  const queue = queues.get(name);
  return queue?.deletedAt === null && queue.settings.mode === (request === null ? "pull" : "push") ? queue : undefined;
}

async function readWhole(table: TaskLists<Omit<Task, "payload">>, ids: readonly number[]): Promise<Map<number, Task>> {
  const [found, payloads] = await Promise.all([table.getByIds(ids), table.payloads(ids, LIMITS.payloadBytes)]);
  const whole = found.filter(({ id }) => payloads.has(id));
  return new Map(whole.map((task) => [task.id, { ...task, payload: payloads.get(task.id) as Uint8Array }]));
}
