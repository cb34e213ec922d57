import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { type Attempt, HttpMethod, type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { elapsed } from "../../core/tasks/timing.js";
import { number, printable, size } from "../../core/text.js";
import { call, hasCode, tasks } from "../api.js";
import { duration, keeping, printableLines, retries, taskTiming } from "../format.js";
import { go, href } from "../page-state.js";
import { Action, AskingAction } from "../parts/action.js";
import { BytesPanel } from "../parts/bytes.js";
import { DelayField, delayIn, type Question } from "../parts/dialog.js";
import { Empty, Facts, Heading, Panel, Progress } from "../parts/layout.js";
import { TaskBadge, When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { exists } from "../task-changes.js";
import { canCancel, isInBackoff, isWaiting } from "../task-filter.js";
import { workflowLink } from "./task-columns.js";

/** Matches the names of headers and metadata that usually hold a credential, which should not show on a shared screen. */
const SECRET_NAME = /authorization|cookie|token|secret|api[-_]?key/i;

const ENDINGS: Partial<Record<TaskState, string>> = {
  [TaskState.COMPLETED]: "Completed",
  [TaskState.CANCELLED]: "Cancelled",
  [TaskState.FAILED]: "Failed",
  [TaskState.SKIPPED]: "Skipped",
};

export function TaskView({ queue, name }: { queue: string; name: string }): JSX.Element {
  const polled = usePoll(() => call(tasks.getTask, { queue, name }));
  const task = polled.data?.task;
  return (
    <>
      <Heading
        title={name}
        trail={[
          ["Queues", {}],
          [queue, { queue }],
        ]}
        badge={task && <TaskBadge task={task} />}
      >
        {task && <TaskActions task={task} />}
      </Heading>
      {hasCode(polled.error, "not_found") ? (
        <Empty title="This task is gone">
          {printable(polled.error?.message ?? "")} A finished task is shown only while it is kept.{" "}
          <a href={href({ queue })}>Go back to its queue.</a>
        </Empty>
      ) : (
        <Progress of={polled} />
      )}
      {task && <Details key={task.created && timestampMs(task.created)} task={task} />}
    </>
  );
}

function TaskActions({ task }: { task: Task }): JSX.Element {
  const { queue, name, state, spec, workflow, workflowKey } = task;
  const inWorkflow = workflowKey ? ` Its workflow, ${workflow}, can then no longer complete.` : "";

  async function retry(): Promise<string> {
    const { retried } = await call(tasks.retryFailedTasks, { queue, names: [name] });
    if (retried > 0) return "The task is due again.";
    const isStillFailed = workflow && (await call(tasks.getTask, { queue, name })).task?.state === TaskState.FAILED;
    if (isStillFailed)
      throw new Error(`The task was not retried, because its workflow, ${workflow}, does not allow it.`);
    return "The task had been retried already.";
  }

  async function run(): Promise<string> {
    await call(tasks.runTask, { queue, name });
    return "The task is being sent.";
  }

  async function reschedule(form: FormData): Promise<string> {
    await call(tasks.rescheduleTask, { queue, name, countdown: delayIn(form) });
    return "Rescheduled the task.";
  }

  async function cancel(): Promise<string> {
    await call(tasks.cancelTask, { queue, name });
    if (await exists(queue, name)) return "Cancelled the task.";
    go({ queue });
    return "Cancelled the task. It was not kept.";
  }

  async function remove(): Promise<string> {
    await call(tasks.deleteTask, { queue, name });
    if (workflow) return "Cancelled the task.";
    go({ queue });
    return "Deleted the task.";
  }

  const askToReschedule = (): Question => ({ title: "Reschedule this task?", fields: <DelayField />, run: reschedule });
  const askToCancel = (): Question => ({
    title: "Cancel this task?",
    consequence: `${name} will not run again. If it is being worked on, that work is told to stop.${inWorkflow}`,
    run: cancel,
  });
  const askToDelete = (): Question => ({
    title: "Delete this task?",
    consequence: workflow
      ? `This cancels ${name} for good.${inWorkflow}`
      : `This removes ${name} and its payload for good.`,
    run: remove,
  });

  return (
    <>
      {state === TaskState.FAILED && <Action label="Retry" run={retry} />}
      {isWaiting(task) && spec?.url && <Action label="Run now" run={run} />}
      {isWaiting(task) && <AskingAction label="Reschedule" ask={askToReschedule} />}
      {canCancel(task) && <AskingAction label="Cancel" destructive ask={askToCancel} />}
      {state === TaskState.FAILED && <AskingAction label="Delete" destructive ask={askToDelete} />}
    </>
  );
}

function Details({ task }: { task: Task }): JSX.Element | null {
  const { spec } = task;
  if (!spec) return null;
  const { waited, ran, total } = taskTiming(task);
  const isUnreleased = task.state === TaskState.BLOCKED || task.state === TaskState.SKIPPED;
  const isOnSchedule = task.state === TaskState.BLOCKED || (task.state === TaskState.SCHEDULED && !isInBackoff(task));
  // The reason of a task that its workflow has not released is a whole sentence, which begins with "it".
  const reason = isUnreleased ? task.waitingReason.replace(/^it/, "It") : `It waits because ${task.waitingReason}`;
  return (
    <>
      {task.waitingReason && <p class={isOnSchedule ? "callout plain" : "callout"}>{printable(reason)}.</p>}
      {task.attemptHistory.length > 0 && <Attempts task={task} />}
      <div class="columns">
        <Contents task={task} payload={spec.payload} />
        <Panel title="Details">
          <Facts
            of={[
              ["Workflow", workflowLink(task)],
              ["Request", spec.url ? `${HttpMethod[spec.method]} ${spec.url}` : undefined],
              ["Target", spec.target || undefined],
              ["Source", spec.source || undefined],
              ["Tag", spec.tag || undefined],
              ["Priority", spec.priority],
              ["Dedup key", spec.dedupKey || undefined],
              ["Namespace", spec.namespace || undefined],
              ["Attempts", task.attempts],
              ["Created", task.created && <When time={task.created} exact />],
              [isInBackoff(task) ? "Next attempt" : "ETA", !isUnreleased && spec.eta && <When time={spec.eta} exact />],
              ["Started", task.started && <When time={task.started} exact />],
              ["Lease ends", task.leaseExpires && <When time={task.leaseExpires} exact />],
              [ENDINGS[task.state] ?? "", task.finishedAt && <When time={task.finishedAt} exact />],
              ["Waited", waited],
              ["Ran", ran],
              ["In all", total],
              ["Deadline", spec.dispatchDeadline && duration(spec.dispatchDeadline)],
              ["Retries", spec.retry ? retries(spec.retry) : "as the queue says"],
              ["Once finished", spec.keep && keeping(spec.keep)],
              ["Size", size(task.sizeBytes)],
            ]}
          />
        </Panel>
      </div>
      <NamedValues title="Headers" values={spec.headers} />
      <NamedValues title="Metadata" values={spec.metadata} />
    </>
  );
}

/** Shows what a task has returned, how far it has got and what it was given. */
function Contents({ task, payload }: { task: Task; payload: Uint8Array }): JSX.Element {
  const { name, state, result, resultError, progress, progressCount } = task;
  return (
    <div class="stack">
      {result.length > 0 && <BytesPanel title="Result" fileName={`${name}-result`} bytes={result} />}
      {result.length === 0 && state === TaskState.COMPLETED && (
        <Panel title="Result">
          <Empty title={resultError ? "The result was lost" : "No result"}>
            {resultError ? printable(resultError) : "This task was completed without one."}
          </Empty>
        </Panel>
      )}
      {progress.length > 0 && (
        <BytesPanel title="Progress" fileName={`${name}-progress`} bytes={progress} version={progressCount} />
      )}
      {payload.length > 0 && <BytesPanel title="Payload" fileName={name} bytes={payload} />}
      {payload.length === 0 && (
        <Panel title="Payload">
          <Empty title="No payload">This task was added without one.</Empty>
        </Panel>
      )}
    </div>
  );
}

function NamedValues({ title, values }: { title: string; values: Record<string, string> }): JSX.Element | null {
  const facts = Object.entries(values).map(
    ([name, value]) =>
      [name, SECRET_NAME.test(name) ? <Secret key={name} name={name} value={value} /> : value] as const,
  );
  if (facts.length === 0) return null;
  return (
    <Panel title={title}>
      <Facts of={facts} />
    </Panel>
  );
}

function Secret({ name, value }: { name: string; value: string }): JSX.Element {
  const [isShown, setShown] = useState(false);
  const verb = isShown ? "Hide" : "Show";
  return (
    <>
      {isShown ? printable(value) : "••••••••"}
      <button type="button" class="inline" aria-label={`${verb} ${name}`} onClick={() => setShown(!isShown)}>
        {verb}
      </button>
    </>
  );
}

/** Shows a task's failed attempts, the latest first. */
function Attempts({ task: { attemptHistory, attempts } }: { task: Task }): JSX.Element {
  const note = `The latest ${attemptHistory.length} of ${number(attempts)} attempts`;
  return (
    <Panel title="Failed attempts" tools={attempts > attemptHistory.length + 1 && <small>{note}</small>}>
      <ol class="attempts">
        {[...attemptHistory].reverse().map((attempt, index) => (
          <li key={index}>
            <div>
              <When time={attempt.ended} exact />
              <small class="note">{timeTaken(attempt)}</small>
            </div>
            <Outcome text={attempt.outcome} />
          </li>
        ))}
      </ol>
    </Panel>
  );
}

/** Sets the first line, which is the message, apart from the rest, which is usually a stack trace. */
function Outcome({ text }: { text: string }): JSX.Element {
  const [message, ...rest] = printableLines(text.trim()).split(/\r?\n/);
  return (
    <div>
      <p class="error">{message}</p>
      {rest.length > 0 && <samp class="trace">{rest.join("\n")}</samp>}
    </div>
  );
}

function timeTaken({ started, ended }: Attempt): string {
  if (!started || !ended) return "";
  return `took ${elapsed(timestampMs(ended) - timestampMs(started))}`;
}
