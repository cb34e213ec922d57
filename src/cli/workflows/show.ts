import type { Workflow, WorkflowInfo, WorkflowTask } from "../../client/types.js";
import { LIMITS } from "../../core/limits.js";
import { counted, number } from "../../core/text.js";
import { describeCounts, liveCount } from "../../core/workflows/progress.js";
import { fields, keepText, outcomeLines, section, table, time } from "../format.js";
import type { Remote } from "../remote/connect.js";
import { taskJson } from "../tasks/bytes.js";
import type { CommandOutput } from "../terminal.js";

const LIVE_STATES = ["leased", "due", "scheduled", "blocked"] as const;
const SHOWN_TASKS = 10;

/** The server stores no count for a live state, so those tasks are listed to count them, within these limits. */
const MAX_COUNTED = 10_000;
const COUNTING_MS = 3000;

const HEADINGS = {
  leased: "Running",
  due: "Due",
  scheduled: "Scheduled",
  blocked: "Blocked",
  failed: "Failed",
  cancelled: "Cancelled",
} as const;

/** The tasks of a workflow that are in one state. */
interface Group {
  readonly state: keyof typeof HEADINGS;
  readonly count: number;
  /** If true, there may be more than `count`. */
  readonly capped: boolean;
  readonly first: readonly WorkflowTask[];
}

export async function show({ client }: Remote, name: string): Promise<CommandOutput> {
  const workflow = client.workflow(name);
  const info = await workflow.get();
  const { onFinish } = info;
  const groups = [...(await liveGroups(workflow, info)), ...(await endedGroups(workflow, info))];
  const facts = fields({
    Workflow: info.name,
    State: stateText(info),
    Tasks: describeCounts(info),
    "Waiting for": waitingFor(info),
    Created: info.created,
    Finished: info.finishedAt,
    "On finish":
      onFinish && `${onFinish.name} in ${onFinish.queue}: ${onFinish.state === "due" ? "released" : onFinish.state}`,
    "Once finished": keepText(info.keepSeconds),
  });
  const tasks = groups.map(({ state, count, capped, first }) => [state, { count, capped, first: first.map(taskJson) }]);
  return { json: { ...info, tasks: Object.fromEntries(tasks) }, lines: [...facts, ...groups.flatMap(groupLines)] };
}

export function stateText({ state, open, onFinish }: WorkflowInfo): string {
  return [state, open && "open", onFinish?.state === "failed" && "on_finish failed"].filter(Boolean).join(", ");
}

function waitingFor(info: WorkflowInfo): string {
  const live = liveCount(info);
  const causes = [live > 0 && `${counted(live, "task")} to end`, info.open && "a call that closes it, as it is open"];
  return causes.filter(Boolean).join(", and ");
}

async function liveGroups(workflow: Workflow, info: WorkflowInfo): Promise<Group[]> {
  const live = liveCount(info);
  if (live === 0) return LIVE_STATES.map((state) => ({ state, count: 0, capped: false, first: [] }));
  const groups = await Promise.all(LIVE_STATES.map((state) => countLive(workflow, state)));
  if (groups.filter(({ capped }) => capped).length > 1) return groups;
  // If all the other states have been counted, the rest of the live tasks are in the one that has not.
  const rest = Math.max(0, live - groups.reduce((sum, { count }) => sum + count, 0));
  return groups.map((group) => (group.capped ? { ...group, count: group.count + rest, capped: false } : group));
}

async function countLive(workflow: Workflow, state: Group["state"]): Promise<Group> {
  const signal = AbortSignal.timeout(COUNTING_MS);
  const first: WorkflowTask[] = [];
  let [count, pageToken] = [0, ""];
  while (count < MAX_COUNTED) {
    const page = await workflow
      .tasks({ state, pageSize: LIMITS.batchItems, pageToken, signal })
      .catch((error: unknown) => (signal.aborted ? undefined : Promise.reject(error)));
    if (page === undefined) break;
    first.push(...page.tasks.slice(0, SHOWN_TASKS - first.length));
    count += page.tasks.length;
    pageToken = page.nextPageToken;
    if (pageToken === "") return { state, count, capped: false, first };
  }
  return { state, count, capped: true, first };
}

function endedGroups(workflow: Workflow, info: WorkflowInfo): Promise<Group[]> {
  const groups = (["failed", "cancelled"] as const).map(async (state) => {
    const first = info[state] > 0 ? (await workflow.tasks({ state, pageSize: SHOWN_TASKS })).tasks : [];
    return { state, count: info[state], capped: false, first };
  });
  return Promise.all(groups);
}

function groupLines({ state, count, capped, first }: Group): string[] {
  if (count === 0) return capped ? [`${HEADINGS[state]}: none found in the part that was searched`] : [];
  const heading = `${HEADINGS[state]}: ${number(count)}${capped ? "+" : ""}`;
  // All blocked tasks have the same reason, and the tasks that they wait for are in the other groups.
  if (state === "blocked" || first.length === 0) return [heading];
  const rows = table(first, {
    KEY: (task) => task.workflowKey,
    QUEUE: (task) => task.queue,
    TASK: (task) => task.name,
    ATTEMPTS: (task) => task.attempts,
    ...(first.some(why) && { WHY: why }),
  });
  return section(first.length < count ? `${heading}, of which the first ${first.length} are` : heading, rows);
}

function why({ state, eta, lastAttempt, waitingReason }: WorkflowTask): string {
  const reason = waitingReason || (state === "due" && eta ? "nothing has taken it yet" : "");
  const due = state === "scheduled" && eta && `due at ${time(eta)}`;
  return [lastAttempt && outcomeLines(lastAttempt)[0], reason, due].filter(Boolean).join("; ");
}
