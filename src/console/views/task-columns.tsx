import type { JSX } from "preact";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { printable, size } from "../../core/text.js";
import { taskTiming } from "../format.js";
import { href } from "../page-state.js";
import type { Column } from "../parts/table.js";
import { Excerpt, TaskBadge, When } from "../parts/values.js";
import { previewOf } from "../payload-forms.js";
import { FINISHED_TABS, isInBackoff, type StateTab, type TaskFilter } from "../task-filter.js";

const TIME_TITLES: Record<StateTab, string> = {
  All: "When",
  Due: "ETA",
  Scheduled: "ETA",
  Leased: "Lease ends",
  Blocked: "Created",
  Failed: "Failed",
  Completed: "Completed",
  Cancelled: "Cancelled",
  Skipped: "Skipped",
};

/** The list shows no more of a task's progress than the server gives of its payload. */
const PROGRESS_BYTES = 256;

const TIMING_COLUMNS: readonly Column<Task>[] = [
  { title: "Waited", kind: "number", cell: (task) => taskTiming(task).waited },
  { title: "Ran", kind: "number", cell: (task) => taskTiming(task).ran },
];

export function taskColumns({ queue, state }: TaskFilter, isPush: boolean, rows: readonly Task[]): Column<Task>[] {
  const tagLink = ({ spec }: Task): JSX.Element | undefined =>
    spec?.tag ? (
      <a href={href({ queue, state, tag: spec.tag })}>
        <Excerpt text={spec.tag} />
      </a>
    ) : undefined;
  const hasTags = rows.some(({ spec }) => spec?.tag);
  const hasPayloads = rows.some(({ payloadPreview }) => payloadPreview.length > 0);
  const hasProgress = state !== "Completed" && rows.some(({ progress }) => progress.length > 0);
  return [
    { title: "Task", kind: "name", cell: ({ name }) => <a href={href({ queue, task: name })}>{name}</a> },
    { title: "State", cell: (task) => <TaskBadge task={task} /> },
    { title: TIME_TITLES[state], cell: (task) => <When time={timeOf(task)} /> },
    { title: "Attempts", kind: "number", cell: ({ attempts }) => attempts },
    ...(FINISHED_TABS.includes(state) && state !== "Skipped" ? TIMING_COLUMNS : []),
    ...(rows.some(({ workflow }) => workflow)
      ? [{ title: "Workflow", kind: "label", cell: workflowLink } as const]
      : []),
    ...(isPush ? [{ title: "URL", kind: "prose", cell: urlOf } as const] : []),
    ...(hasTags ? [{ title: "Tag", kind: "label", cell: tagLink } as const] : []),
    ...(hasPayloads ? [{ title: "Payload", kind: "prose", cell: payloadStart } as const] : []),
    ...(hasProgress ? [{ title: "Progress", kind: "prose", cell: progressStart } as const] : []),
    state === "Completed"
      ? { title: "Result", kind: "prose", cell: result }
      : { title: "Why", kind: "prose", cell: why },
  ];
}

/** A blocked task gets its ETA when it is released. */
function timeOf({ state, created, finishedAt, leaseExpires, spec }: Task): Task["created"] {
  return state === TaskState.BLOCKED ? created : (finishedAt ?? leaseExpires ?? spec?.eta);
}

export function workflowLink({ workflow, workflowKey }: Task): JSX.Element | undefined {
  if (!workflow) return undefined;
  return (
    <>
      <a href={href({ workflow })}>{workflow}</a>
      <small class="note">{workflowKey || "on_finish"}</small>
    </>
  );
}

function urlOf({ spec }: Task): JSX.Element {
  return <Excerpt text={spec?.url} />;
}

function payloadStart({ payloadPreview }: Task): JSX.Element | undefined {
  return preview(payloadPreview);
}

function progressStart({ progress }: Task): JSX.Element | undefined {
  return preview(progress.subarray(0, PROGRESS_BYTES));
}

function preview(start: Uint8Array): JSX.Element | undefined {
  return start.length > 0 ? <span class="excerpt preview">{previewOf(start)}</span> : undefined;
}

/** A listing has only the size of a result. */
function result({ resultSize, resultError }: Task): JSX.Element | string | undefined {
  if (resultError) return <span class="excerpt warning">Lost: {printable(resultError)}</span>;
  return resultSize > 0 ? size(resultSize) : undefined;
}

/** Shows the first line of the last error, and what holds the task back. The badge already explains a backoff. */
export function why(task: Task): JSX.Element | undefined {
  const error = task.lastAttempt?.outcome.trimStart().split(/[\r\n]/, 1)[0];
  const reason = isInBackoff(task) ? "" : task.waitingReason;
  if (!error && !reason) return undefined;
  return (
    <>
      <Excerpt text={error} />
      {reason && <small class="note">{printable(reason)}</small>}
    </>
  );
}
