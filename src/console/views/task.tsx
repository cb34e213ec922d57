import type { JSX } from "preact";
import { HttpMethod, type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { printable } from "../../core/text.js";
import { call, hasCode, tasks } from "../api.js";
import { duration, retries, size } from "../format.js";
import { Action } from "../parts/action.js";
import { Empty, Facts, Heading, Panel, Progress } from "../parts/layout.js";
import { Payload } from "../parts/payload.js";
import { TaskBadge, When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { go, href } from "../route.js";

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
        badge={task && <TaskBadge state={task.state} />}
      >
        {task && <TaskActions task={task} />}
      </Heading>
      {hasCode(polled.error, "not_found") ? (
        <Empty title="This task is gone">
          It was finished or deleted. <a href={href({ queue })}>Go back to its queue.</a>
        </Empty>
      ) : (
        <Progress of={polled} />
      )}
      {task && <Details task={task} />}
    </>
  );
}

function TaskActions({ task: { queue, name, state, spec } }: { task: Task }): JSX.Element {
  const isWaiting = state === TaskState.DUE || state === TaskState.SCHEDULED;

  async function retry(): Promise<string> {
    const { retried } = await call(tasks.retryFailedTasks, { queue, names: [name] });
    return retried > 0 ? "The task is due again." : "The task had been retried already.";
  }

  async function run(): Promise<string> {
    await call(tasks.runTask, { queue, name });
    return "The task is being sent.";
  }

  async function remove(): Promise<string> {
    await call(tasks.deleteTask, { queue, name });
    go({ queue });
    return "Deleted the task.";
  }

  return (
    <>
      {state === TaskState.FAILED && <Action label="Retry" run={retry} />}
      {isWaiting && spec?.url && <Action label="Run now" run={run} />}
      <Action
        label="Delete"
        warning={{ question: "Delete this task?", consequence: `This removes ${name} and its payload for good.` }}
        run={remove}
      />
    </>
  );
}

function Details({ task }: { task: Task }): JSX.Element | null {
  const { spec, lastAttempt } = task;
  if (!spec) return null;
  const headers = Object.entries(spec.headers);
  return (
    <>
      {task.waitingReason && <p class="callout">It waits because {printable(task.waitingReason)}.</p>}
      {lastAttempt && (
        <Panel title="Last attempt">
          <Facts
            of={[
              ["Outcome", lastAttempt.outcome],
              ["Ended", <When key="ended" time={lastAttempt.ended} exact />],
            ]}
          />
        </Panel>
      )}
      <div class="columns">
        <Payload key={task.created?.seconds} name={task.name} bytes={spec.payload} />
        <Panel title="Details">
          <Facts
            of={[
              ["Request", spec.url ? `${HttpMethod[spec.method]} ${spec.url}` : undefined],
              ["Target", spec.target || undefined],
              ["Source", spec.source || undefined],
              ["Tag", spec.tag || undefined],
              ["Namespace", spec.namespace || undefined],
              ["Attempts", task.attempts],
              ["Created", task.created && <When time={task.created} exact />],
              ["ETA", spec.eta && <When time={spec.eta} exact />],
              ["Lease ends", task.leaseExpires && <When time={task.leaseExpires} exact />],
              ["Failed", task.failedAt && <When time={task.failedAt} exact />],
              ["Deadline", spec.dispatchDeadline && duration(spec.dispatchDeadline)],
              ["Retries", spec.retry ? retries(spec.retry) : "as the queue says"],
              ["Size", size(task.sizeBytes)],
            ]}
          />
        </Panel>
      </div>
      {headers.length > 0 && (
        <Panel title="Headers">
          <Facts of={headers} />
        </Panel>
      )}
    </>
  );
}
