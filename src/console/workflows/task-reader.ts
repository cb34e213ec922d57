// Reads the tasks that a workflow's graph shows. A workflow can have a million, so only the first are read, and they are
// read again only when they may have changed. Tasks are only ever appended, and a task's `after` never changes.

import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { type Workflow, WorkflowState } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { LIMITS } from "../../core/limits.js";
import { SECOND } from "../../core/time.js";
import { call, workflows } from "../api.js";

const MAX_TASKS = 5000;
/** A page is short if its tasks are large or have many edges, so the number of pages has a limit of its own. */
const MAX_PAGES = 12;

/** While the counts keep changing, the pause between readings is this long for each task that must be read again. */
const PAUSE_MS_PER_TASK = 3;
/** A lease changes no count, so a running workflow is read this often even if its counts stand still. */
const LONGEST_PAUSE_MS = 15 * SECOND;

export interface Reading {
  /** The first tasks of the workflow, in the order in which they were added, with their `workflowAfter`. */
  readonly tasks: readonly Task[];
  /** The workflow just before they were read. */
  readonly workflow: Workflow;
  readonly time: number;
  /** The first pages hold only completed tasks, which never change. The next reading starts after them. */
  readonly settled: { readonly tasks: number; readonly pages: number; readonly pageToken: string };
  /** Whether a limit ended the reading, so that it would not reach tasks that are added later. */
  readonly isCut: boolean;
}

/** Returns a new reading, or `last` if that is recent enough. */
export async function readTasks(workflow: Workflow, last: Reading | undefined): Promise<Reading> {
  if (last && !isStale(last, workflow)) return last;
  let settled = last?.settled ?? { tasks: 0, pages: 0, pageToken: "" };
  const tasks = last?.tasks.slice(0, settled.tasks) ?? [];
  let { pages, pageToken } = settled;
  while (tasks.length < MAX_TASKS && pages < MAX_PAGES) {
    const pageSize = Math.min(LIMITS.batchItems, MAX_TASKS - tasks.length);
    const page = await call(workflows.listWorkflowTasks, { name: workflow.name, afterKeys: true, pageSize, pageToken });
    const followsSettled = pages++ === settled.pages;
    tasks.push(...page.tasks);
    pageToken = page.nextPageToken;
    if (pageToken === "") break;
    if (followsSettled && page.tasks.every(({ state }) => state === TaskState.COMPLETED))
      settled = { tasks: tasks.length, pages, pageToken };
  }
  return { tasks, workflow, time: Date.now(), settled, isCut: pageToken !== "" };
}

function isStale({ tasks, workflow: then, time, settled, isCut }: Reading, now: Workflow): boolean {
  if (now.state !== then.state) return true;
  const age = Date.now() - time;
  const counts = ["completed", "failed", "cancelled", "skipped", ...(isCut ? [] : (["total"] as const))] as const;
  if (counts.every((count) => now[count] === then[count]))
    return now.state === WorkflowState.RUNNING && age >= LONGEST_PAUSE_MS;
  return age >= (tasks.length - settled.tasks) * PAUSE_MS_PER_TASK;
}
