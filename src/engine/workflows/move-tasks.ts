import { succeeded, toResult } from "../../core/errors.js";
import type { Queue } from "../../core/queues/queue.js";
import { lostResult } from "../../core/tasks/ending.js";
import { freshStatus, isLive, type TaskHead } from "../../core/tasks/task.js";
import { blocked, type Member, released, whySkipped } from "../../core/workflows/member.js";
import type { Repair } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { Ledger } from "../transaction/ledger.js";
import { type Claim, Quotas } from "../transaction/quotas.js";
import type { Graph } from "./graph.js";
import { readWhole, takesBack } from "./stored-tasks.js";

/** The work of a step that does not follow from the graph. */
export interface Chores {
  readonly cancel: Member[];
  readonly retry: { readonly member: Member; readonly failedBy: number }[];
  /** The members of dropped workflows, to delete with their tasks. */
  readonly drop: Member[];
  /** The dropped workflows that have no other members. */
  readonly deleteWorkflows: number[];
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

/** Takes a task's room under its quotas, and returns false if there is none. */
function takesRoom({ quotas }: Move, queue: Queue, { tag, size }: TaskHead): boolean {
  return succeeded(toResult(() => quotas.take({ queue, tag, size })));
}

/** A task that failed after the retry was asked for is not part of it, and has no room set aside. */
function retry(move: Move, member: Member, failedBy: number): void {
  const { tx, ledger, graph, queues, tasks } = move;
  const [task, workflow] = [tasks.get(member.id), graph.workflowOf(member)];
  const repair = workflow.repair as Repair;
  if (member.state !== "failed" || task?.stage !== "failed" || task.due > failedBy) return;
  if (repair.reservedBytes < task.size + workflow.bytes.skipped) return;
  const queue = queues.get(member.queue) as Queue;
  if (!takesRoom(move, queue, task)) return;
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
    const [task, queue] = [stored.get(member.id), move.queues.get(member.queue)];
    return task?.stage === "skipped" && takesBack(queue, task) ? { member, task, queue } : [];
  });
  await move.quotas.read(wanted.map(({ queue, task }) => ({ queue, tag: task.tag })));
  const restorable = wanted.filter(({ member, task, queue }) => {
    if (takesRoom(move, queue, task)) return true;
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
