import { ServiceError, succeeded, toResult } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { type Caller, hasRole } from "../../core/queues/principal.js";
import { checkBatchSize, invalidRequest } from "../../core/tasks/checks.js";
import { checkKeep } from "../../core/tasks/ending.js";
import { ON_FINISH_KEY } from "../../core/tasks/task.js";
import { generatedName, isGeneratedName, isTaskName, TASK_NAME_RULE } from "../../core/tasks/task-name.js";
import { BLANK_SPEC, type TaskSpec } from "../../core/tasks/task-spec.js";
import { number, quote } from "../../core/text.js";
import {
  blocked,
  countParent,
  type Member,
  newMember,
  outlookForNewChild,
  type Parents,
} from "../../core/workflows/member.js";
import {
  checkWorkflowName,
  countMember,
  DEFAULT_WORKFLOW_KEEP_MS,
  newWorkflow,
  nextStateOf,
  type Workflow,
  workflowFinished,
} from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { Edge } from "../../store/workflow-tables.js";
import type { Context } from "../context.js";
import { admissionOf, type EnqueuedTask, record } from "../tasks/admission.js";
import { identityOf, RequestRecords } from "../tasks/request-ids.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger } from "../transaction/ledger.js";
import { lockQueuesShared } from "../transaction/lookup.js";
import { findWorkflow, type WorkflowCall, WorkflowQueues } from "./access.js";
import { LockedWorkflows } from "./locked-workflows.js";
import { limitPassedBy } from "./stepper.js";

/** A task as a caller gives it to a workflow. */
export interface WorkflowItem {
  /** Where the item is in the request, such as "tasks[3]". */
  readonly field: string;
  readonly key: string;
  readonly queue: string;
  readonly spec: TaskSpec;
  readonly after: readonly string[];
  readonly always: boolean;
}

export interface CreateRequest extends WorkflowCall {
  readonly items: readonly WorkflowItem[];
  readonly onFinish: Pick<WorkflowItem, "queue" | "spec"> | undefined;
  readonly isOpen: boolean;
  readonly keepMs: number | undefined;
  readonly requestId: string;
}

/** Creates a workflow with its first tasks. A repeat of a request with an id returns the same workflow. */
export function createWorkflow(context: Context, request: CreateRequest): Promise<Workflow> {
  const { name, caller, onFinish, isOpen, keepMs = DEFAULT_WORKFLOW_KEEP_MS } = request;
  if (name !== "") checkWorkflowName(name);
  if (isGeneratedName(name)) throw invalidRequest('name must not start with "auto--", as generated names do');
  checkKeep("keep", keepMs);
  checkItems(request.items);
  const last = onFinish ? [{ field: "on_finish", key: ON_FINISH_KEY, after: [], always: false, ...onFinish }] : [];
  const items = [...request.items, ...last];
  // A fingerprint covers queues and specs, so all else that the request says takes the place of a queue's name.
  const said = items.map(({ key, queue, after, always, spec }) => ({
    queue: JSON.stringify([key, queue, after, always]),
    spec,
  }));
  const identity = identityOf(
    request,
    [{ queue: JSON.stringify([name, isOpen, keepMs]), spec: BLANK_SPEC }, ...said],
    caller,
  );

  return changeTasks(context, async (tx, ledger) => {
    const [namesake] = name === "" ? [] : await tx.workflows.get([name]);
    const addition = await prepareAddition(context, tx, ledger, caller, items);
    const records = await RequestRecords.of(tx, ledger, identity ? [identity] : []);
    const earlier = identity && records.check(identity, addition.spareId, tx.now);
    const [id, createdAt] = earlier ? [earlier.firstTaskId, earlier.madeAt] : [addition.spareId, tx.now];
    const workflow = newWorkflow({
      id,
      name: name || generatedName(id),
      creator: caller.email,
      createdAt,
      keepMs,
      isOpen,
    });
    if (earlier) {
      workflow.counts.total = request.items.length;
      return (await tx.workflows.get([id])).find(({ state }) => state !== "dropped") ?? workflow;
    }
    if (namesake) throw new ServiceError("WORKFLOW_ALREADY_EXISTS", `there is already a workflow ${quote(name)}`);
    await addition.store(workflow, []);
    if (identity) records.add(identity, [], id, tx.now);
    const workflows = new LockedWorkflows(tx, []);
    workflows.add(workflow);
    await workflows.save(ledger);
    return workflow;
  });
}

/** Adds the tasks whose keys are new to a workflow, and closes it if asked to. */
export function addWorkflowTasks(
  context: Context,
  { name, caller }: WorkflowCall,
  items: readonly WorkflowItem[],
  closes: boolean,
): Promise<Workflow> {
  checkItems(items);
  return changeTasks(context, async (tx, ledger) => {
    const workflow = await findWorkflow(tx.workflows.lock, name);
    const workflows = new LockedWorkflows(tx, [workflow]);
    if (!caller.admin) (await WorkflowQueues.of(tx, [workflow])).checkMaySee(caller, workflow);
    const keys = new Set(items.flatMap(({ key, after }) => [key, ...after]).filter(isTaskName));
    const existing = await tx.members.find(workflow.id, [...keys]);
    const existingKeys = new Set(existing.map(({ key }) => key));
    const added = items.filter(({ key }) => !existingKeys.has(key));
    const hasEnded = workflow.state !== "running" || workflow.isCancelled;
    // A call that adds nothing new may be the repeat of one that let the workflow finish.
    if (hasEnded && added.length === 0) return workflow;
    if (hasEnded) throw workflowFinished(workflow, "it takes no more tasks");
    if (added.length > 0) await (await prepareAddition(context, tx, ledger, caller, added)).store(workflow, existing);
    workflow.isOpen &&= !closes;
    workflow.activeAt = tx.now;
    await workflows.save(ledger);
    return workflow;
  });
}

/** Checks all that can be checked without the store. */
function checkItems(items: readonly WorkflowItem[]): void {
  checkBatchSize("tasks", items.length);
  const edges = items.reduce((sum, { after }) => sum + after.length, 0);
  if (edges > LIMITS.afterEntries) {
    throw invalidRequest(
      `the tasks have ${edges} after entries in all; the limit is ${LIMITS.afterEntries} for a call`,
    );
  }
  const keys = new Set<string>();
  for (const item of items) {
    forItem(item, () => {
      if (!isTaskName(item.key)) throw new ServiceError("INVALID_TASK_NAME", `key must be ${TASK_NAME_RULE}`);
      if (keys.has(item.key)) throw invalidRequest("an earlier item has the same key");
      keys.add(item.key);
    });
  }
}

/** Runs the work for one item, and makes an error name the item. */
export function forItem<T>({ field, key }: Pick<WorkflowItem, "field" | "key">, work: () => T): T {
  const result = toResult(work);
  if (succeeded(result)) return result;
  throw new ServiceError(result.reason, `${field}${key === "" ? "" : ` (key ${quote(key)})`}: ${result.detail}`);
}

interface Addition {
  /** An id that none of the tasks takes. */
  readonly spareId: number;
  /** Adds the tasks to a workflow, or throws. `existing` must have the members that the items' `after` name. */
  store(workflow: Workflow, existing: readonly Member[]): Promise<void>;
}

/** Reads all that is needed to decide on the items. */
async function prepareAddition(
  context: Context,
  tx: Transaction,
  ledger: Ledger,
  sender: Caller,
  items: readonly WorkflowItem[],
): Promise<Addition> {
  const queueNamed = await lockQueuesShared(tx, items);
  const requests = items.map(({ queue, spec }) => ({ queue, spec, sender }));
  const [admission, { held }] = await Promise.all([
    admissionOf(context, tx, ledger, queueNamed, requests, items.length + 1),
    tx.workflows.totals(),
  ]);

  function admit({ queue, spec, key }: WorkflowItem, id: number, { id: workflowId, name }: Workflow): EnqueuedTask {
    if (!hasRole(sender, "writer", queueNamed(queue).settings.acl)) {
      const cause = `is not a writer_email in the acl of queue ${quote(queue)}`;
      throw new ServiceError("PERMISSION_DENIED", `${quote(sender.email)} ${cause}`);
    }
    if (spec.dedupKey !== "") throw invalidRequest("a workflow's task cannot have a dedup_key");
    return admission.admit(
      { queue, spec, sender, workflow: { id: workflowId, name, key, countdownMs: spec.countdownMs } },
      id,
    );
  }

  async function store(workflow: Workflow, existing: readonly Member[]): Promise<void> {
    checkRoom(workflow, items, limitPassedBy(held, context.policy));
    const byKey = new Map(existing.map((member) => [member.key, member]));
    const [accepted, members, edges]: [EnqueuedTask[], Member[], Edge[]] = [[], [], []];
    for (const [index, item] of items.entries()) {
      const { key, queue } = item;
      const id = admission.firstTaskId + 1 + index;
      const [admitted, after] = forItem(item, () => [admit(item, id, workflow), membersAfter(item, byKey)] as const);
      const parents = parentsOf(after, item.always);
      const calledFor = key === ON_FINISH_KEY ? "blocked" : nextStateOf(workflow, id, parents);
      const eta = item.spec.countdownMs === undefined ? admitted.task.eta : tx.now;
      const task = calledFor === "released" ? admitted.task : blocked(admitted.task, eta);
      const member = newMember(workflow.id, key, queue, task, parents);
      // A task that comes after one which has already failed is stored as blocked, and the next step skips it.
      member.isPending = calledFor === "skipped";
      workflow.hasPendingMembers ||= member.isPending;
      if (key === ON_FINISH_KEY) workflow.onFinish = { id, queue, name: task.name, size: task.size, state: "blocked" };
      countMember(workflow, member, +1);
      accepted.push(task === admitted.task ? admitted : { ...admitted, task });
      members.push(member);
      byKey.set(key, member);
      for (const parent of after) edges.push([parent.id, id]);
    }
    workflow.queues = [...new Set([...workflow.queues, ...items.map(({ queue }) => queue)])];
    ledger.useId(admission.firstTaskId);
    await record(ledger, accepted);
    if (members.length > 0) await tx.members.insert(members, edges);
  }

  return { spareId: admission.firstTaskId, store };
}

function checkRoom({ name, counts }: Workflow, items: readonly WorkflowItem[], passedLimit: string | undefined): void {
  if (passedLimit !== undefined) {
    const cause = `the tasks that have ended in workflows which are not over pass ${passedLimit}, and cannot be dropped yet`;
    throw new ServiceError("STORAGE_LIMIT_EXCEEDED", cause);
  }
  if (counts.total + items.length > LIMITS.workflowTasks) {
    const limit = number(LIMITS.workflowTasks);
    throw new ServiceError(
      "TOO_MANY_TASKS",
      `workflow ${quote(name)} has ${number(counts.total)} tasks; the limit is ${limit}`,
    );
  }
}

function membersAfter({ after }: WorkflowItem, byKey: ReadonlyMap<string, Member>): Member[] {
  return [...new Set(after)].map((key) => {
    const member = byKey.get(key);
    if (member === undefined)
      throw invalidRequest(`after names ${quote(key)}, which is not the key of an earlier task`);
    return member;
  });
}

function parentsOf(after: readonly Member[], always: boolean): Parents | undefined {
  if (after.length === 0) return undefined;
  const parents = { count: after.length, always, live: 0, broken: 0 };
  for (const parent of after) countParent(parents, parent, outlookForNewChild(parent), +1);
  return parents;
}
