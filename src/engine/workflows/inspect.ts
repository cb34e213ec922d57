import { mapResults, type Result, ServiceError } from "../../core/errors.js";
import { firstWithin, KIB, LIMITS } from "../../core/limits.js";
import { type Caller, isSameEmail } from "../../core/queues/principal.js";
import type { CountedQueue } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { AnyTask } from "../../core/tasks/ending.js";
import { ON_FINISH_KEY, stateOfTask, type TaskState } from "../../core/tasks/task.js";
import { isTaskName } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";
import { END_OF_TIME } from "../../core/time.js";
import { MEMBER_STATES, type Member, type MemberState } from "../../core/workflows/member.js";
import { unknownWorkflow, type Workflow, type WorkflowState } from "../../core/workflows/workflow.js";
import { STARTS_WITH_READ, type Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { limitsOnTasks } from "../flow/holding-limits.js";
import { bytesWithoutPayload, checkedPageSize } from "../tasks/list-tasks.js";
import type { Waiter, WaitRequest } from "../waiters.js";
import { findWorkflow, type WorkflowCall, WorkflowQueues } from "./access.js";

/** A page of a listing reads at most this many rows. If a filter leaves few of them, the page is short. */
const ROWS_PER_PAGE = LIMITS.batchItems;
const MOST_COUNTED = 100_000;

interface Paging {
  readonly pageSize: number;
  readonly pageToken: string;
}

/** Runs `work` in a read transaction, after the workflows have taken in what has happened to their tasks. */
async function readCurrent<T>(context: Context, work: (tx: Transaction) => Promise<T>): Promise<T> {
  await context.workflows.catchUp();
  return context.store.read(work, STARTS_WITH_READ);
}

export type WorkflowWait = WaitRequest & WorkflowCall;

/** Returns each waiter's workflow, or `undefined` if it is running and the waiter may go on waiting. */
export async function readAwaitedWorkflows(
  tx: Transaction,
  waiters: readonly Waiter<WorkflowWait>[],
): Promise<(Result<Workflow> | undefined)[]> {
  const found = await tx.workflows.get([...new Set(waiters.map(({ name }) => name))]);
  const queues = await WorkflowQueues.of(tx, waiters.every(({ caller }) => caller.admin) ? [] : found);
  const byName = new Map(found.map((workflow) => [workflow.name, workflow]));
  return mapResults(waiters, ({ name, caller, mayWait }) => {
    const workflow = byName.get(name);
    if (workflow === undefined) throw unknownWorkflow(name);
    queues.checkMaySee(caller, workflow);
    return mayWait && workflow.state === "running" ? undefined : workflow;
  });
}

export function listWorkflows(
  context: Context,
  caller: Caller,
  filter: Paging & { readonly state: WorkflowState | undefined },
): Promise<{ workflows: Workflow[]; nextPageToken: string }> {
  const pageSize = checkedPageSize(filter.pageSize);
  const [beforeId = END_OF_TIME] = readPageToken(filter.pageToken, 1);
  return readCurrent(context, async (tx) => {
    const limit = caller.admin ? pageSize + 1 : ROWS_PER_PAGE + 1;
    const read = await tx.workflows.list(filter.state, beforeId, limit);
    const queues = await WorkflowQueues.of(tx, caller.admin ? [] : read);
    const visible = read.filter((workflow) => queues.maySee(caller, workflow));
    const workflows = visible.slice(0, pageSize);
    const last = visible.length > pageSize ? workflows.at(-1) : read[limit - 1];
    return { workflows, nextPageToken: last === undefined ? "" : pageTokenOf([last.id]) };
  });
}

export interface WorkflowsSummary {
  readonly running: number;
  readonly failed: number;
  readonly oldestRunning: Workflow | undefined;
}

export function summarizeWorkflows({ store }: Context): Promise<WorkflowsSummary> {
  return store.read(async ({ workflows }) => {
    const [running, failed] = await Promise.all([
      workflows.count("running", MOST_COUNTED),
      workflows.count("failed", MOST_COUNTED),
    ]);
    const [oldestRunning] = running.oldestId === null ? [] : await workflows.get([running.oldestId]);
    return { running: running.count, failed: failed.count, oldestRunning };
  }, STARTS_WITH_READ);
}

export interface MemberFilter extends WorkflowCall, Paging {
  readonly state: TaskState | undefined;
  /** If it is not empty, only the parents of the task with this key are listed. */
  readonly before: string;
  readonly withResults: boolean;
  readonly withAfter: boolean;
}

export interface ListedMember {
  readonly member: Member;
  readonly state: TaskState;
  /** It is absent if the task was dropped because its name was used again. */
  readonly task: AnyTask | undefined;
  /** Whether the caller may see all of the task. */
  readonly isReadable: boolean;
  /** Whether the result is the response to the caller's own push task, which a mere writer is never shown. */
  readonly hidesResult: boolean;
  /** It is absent if it has been deleted. */
  readonly queue: CountedQueue | undefined;
  result?: Uint8Array;
  after?: string[];
  /** The limit on its tag that holds a waiting task. */
  limit?: string;
}

export interface MemberPage {
  readonly workflow: Workflow;
  readonly members: readonly ListedMember[];
  readonly now: number;
  readonly nextPageToken: string;
}

/** Lists a workflow's tasks in the order in which they were added, without `on_finish`. */
export function listWorkflowTasks(context: Context, filter: MemberFilter): Promise<MemberPage> {
  const pageSize = checkedPageSize(filter.pageSize);
  const [workflowId, afterId = 0] = readPageToken(filter.pageToken, 2);
  const { state, caller } = filter;
  return readCurrent(context, async (tx) => {
    const workflow = await findWorkflow(tx.workflows.get, filter.name);
    const queues = await WorkflowQueues.of(tx, [workflow]);
    queues.checkMaySee(caller, workflow);
    // The workflow of the earlier pages has been dropped, and another has its name.
    if (workflowId !== undefined && workflowId !== workflow.id) throw unknownWorkflow(filter.name);

    const isFilteredLater = state !== undefined && (filter.before !== "" || memberStateOf(state) === "released");
    const limit = (isFilteredLater ? ROWS_PER_PAGE : pageSize + workflow.liveOnFinishes + 1) + 1;
    const read = await readMembers(tx, workflow, filter, afterId, limit);
    const described = await describe(
      tx,
      read.filter(({ key }) => key !== ON_FINISH_KEY),
      queues,
      caller,
    );
    const matching = described.filter((each) => state === undefined || each.state === state);
    let members = firstWithin(matching.slice(0, pageSize), LIMITS.responseBytes, (each) => bytesOf(each, filter));
    if (filter.withAfter) members = await withAfter(tx, members, filter);
    if (filter.withResults) await addResults(tx, members);
    await addLimits(tx, members);
    const last = members.length < matching.length ? members.at(-1)?.member : read[limit - 1];
    return { workflow, members, now: tx.now, nextPageToken: last ? pageTokenOf([workflow.id, last.id]) : "" };
  });
}

function memberStateOf(state: TaskState): MemberState {
  return state === "scheduled" || state === "due" || state === "leased" ? "released" : state;
}

async function readMembers(
  { members }: Transaction,
  { id, name }: Workflow,
  { state, before }: MemberFilter,
  afterId: number,
  limit: number,
): Promise<Member[]> {
  if (before !== "") {
    const [child] = isTaskName(before) ? await members.find(id, [before]) : [];
    if (child === undefined)
      throw new ServiceError("UNKNOWN_TASK", `workflow ${quote(name)} has no key ${quote(before)}`);
    return (await members.parents([[child.id, afterId]], limit)).map(([, parent]) => parent);
  }
  const states = state === undefined ? MEMBER_STATES : [memberStateOf(state)];
  const found = await Promise.all(states.map((each) => members.list(id, each, afterId, limit)));
  // A member may be in two of the lists, if a step has changed it between the reads.
  const distinct = new Map(found.flat().map((member) => [member.id, member]));
  return [...distinct.values()].sort((a, b) => a.id - b.id).slice(0, limit);
}

async function describe(
  tx: Transaction,
  members: readonly Member[],
  queues: WorkflowQueues,
  caller: Caller,
): Promise<ListedMember[]> {
  const ids = members.map(({ id }) => id);
  const found = await Promise.all([tx.tasks.getByIds(ids), tx.finished.getByIds(ids)]);
  const tasks = new Map<number, AnyTask>(found.flat().map((task) => [task.id, task]));
  return members.map((member) => {
    const task = tasks.get(member.id);
    const ownState = member.state === "released" ? "due" : member.state;
    const state = task === undefined || ownState === "cancelled" ? ownState : stateOfTask(task, tx.now);
    const isReadable = queues.isUser(caller, member.queue);
    const hidesResult = !isReadable && Boolean(task?.request) && isSameEmail(task?.extras?.owner ?? "", caller.email);
    return { member, state, task, isReadable, hidesResult, queue: queues.find(member.queue) };
  });
}

function bytesOf({ task, after = [] }: ListedMember, { withResults }: MemberFilter): number {
  const afterBytes = after.reduce((sum, key) => sum + key.length + 3, 0);
  return (task ? bytesWithoutPayload(task) : 2 * KIB) + (withResults ? (task?.resultSize ?? 0) : 0) + afterBytes;
}

/** Returns the first members whose parents' keys fit too. The first of all is returned even if some of its keys do not. */
async function withAfter(
  tx: Transaction,
  listed: readonly ListedMember[],
  filter: MemberFilter,
): Promise<ListedMember[]> {
  const page = firstWithin(listed, LIMITS.afterEntries, ({ member }) => member.parents?.count ?? 0);
  const byId = new Map(page.map((each) => [each.member.id, Object.assign(each, { after: [] as string[] })]));
  const asked = page.filter(({ member }) => member.parents).map(({ member }) => [member.id, 0] as const);
  for (const [id, { key }] of await tx.members.parents(asked, LIMITS.afterEntries)) byId.get(id)?.after.push(key);
  const room = LIMITS.responseBytes - 2 * LIMITS.resultBytes;
  if (page[0]?.after) page[0].after = firstWithin(page[0].after, room, ({ length }) => length + 3);
  return firstWithin(page, LIMITS.responseBytes, (each) => bytesOf(each, filter));
}

async function addResults(tx: Transaction, listed: readonly ListedMember[]): Promise<void> {
  const withResult = listed.filter(({ task, hidesResult }) => task?.resultSize && !hidesResult);
  if (withResult.length === 0) return;
  const results = await tx.finished.results(withResult.map(({ member }) => member.id));
  for (const each of withResult) each.result = results.get(each.member.id);
}

async function addLimits(tx: Transaction, listed: readonly ListedMember[]): Promise<void> {
  const waiting = listed.filter(({ task, isReadable }) => isReadable && task?.stage === "waiting");
  for (const queue of new Set(waiting.flatMap((each) => each.queue ?? []))) {
    const inQueue = waiting.filter((each) => each.queue === queue);
    const limits = await limitsOnTasks(
      tx,
      queue,
      inQueue.map(({ task }) => task as AnyTask),
    );
    for (const [index, each] of inQueue.entries()) each.limit = limits[index];
  }
}

function pageTokenOf(ids: readonly number[]): string {
  return Buffer.from(ids.join(".")).toString("base64url");
}

function readPageToken(token: string, count: number): number[] {
  if (token === "") return [];
  const ids = Buffer.from(token, "base64url").toString().split(".");
  if (ids.length === count && ids.every((id) => /^\d{1,16}$/.test(id))) return ids.map(Number);
  throw invalidRequest("page_token is not one that this server gave out for this listing");
}
