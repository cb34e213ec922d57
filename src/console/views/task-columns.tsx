import type { JSX } from "preact";
import type { Task } from "../../../gen/leasehold/v1/task_pb.js";
import { printable } from "../../core/text.js";
import { href } from "../page-state.js";
import type { Column } from "../parts/table.js";
import { Excerpt, TaskBadge, When } from "../parts/values.js";
import { previewOf } from "../payload-forms.js";
import { isInBackoff, type StateTab, type TaskFilter } from "../task-filter.js";

const TIME_TITLES: Record<StateTab, string> = {
  All: "When",
  Due: "ETA",
  Scheduled: "ETA",
  Leased: "Lease ends",
  Failed: "Failed",
};

export function taskColumns({ queue, state }: TaskFilter, isPush: boolean, rows: readonly Task[]): Column<Task>[] {
  const tagLink = ({ spec }: Task): JSX.Element | undefined =>
    spec?.tag ? (
      <a href={href({ queue, state, tag: spec.tag })}>
        <Excerpt text={spec.tag} />
      </a>
    ) : undefined;
  const hasTags = rows.some(({ spec }) => spec?.tag);
  const hasPayloads = rows.some(({ payloadPreview }) => payloadPreview.length > 0);
  return [
    { title: "Task", kind: "name", cell: ({ name }) => <a href={href({ queue, task: name })}>{name}</a> },
    { title: "State", cell: (task) => <TaskBadge task={task} /> },
    { title: TIME_TITLES[state], cell: (task) => <When time={task.failedAt ?? task.leaseExpires ?? task.spec?.eta} /> },
    { title: "Attempts", kind: "number", cell: ({ attempts }) => attempts },
    ...(isPush ? [{ title: "URL", kind: "prose", cell: urlOf } as const] : []),
    ...(hasTags ? [{ title: "Tag", kind: "label", cell: tagLink } as const] : []),
    ...(hasPayloads ? [{ title: "Payload", kind: "prose", cell: payloadStart } as const] : []),
    { title: "Why", kind: "prose", cell: why },
  ];
}

function urlOf({ spec }: Task): JSX.Element {
  return <Excerpt text={spec?.url} />;
}

function payloadStart({ payloadPreview }: Task): JSX.Element | undefined {
  return payloadPreview.length > 0 ? <span class="excerpt preview">{previewOf(payloadPreview)}</span> : undefined;
}

/** Shows the first line of the last error, and what holds the task back. The badge already explains a backoff. */
function why(task: Task): JSX.Element | undefined {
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
