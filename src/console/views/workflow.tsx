import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { type Workflow, WorkflowState } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { elapsed } from "../../core/tasks/timing.js";
import { counted } from "../../core/text.js";
import { liveCount } from "../../core/workflows/progress.js";
import { call, hasCode, workflows } from "../api.js";
import { keeping } from "../format.js";
import { href } from "../page-state.js";
import { AskingAction } from "../parts/action.js";
import type { Question } from "../parts/dialog.js";
import { Empty, Facts, Heading, Panel, Progress } from "../parts/layout.js";
import { When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { WorkflowGraph } from "../workflows/graph.js";
import { WorkflowBadge, WorkflowProgress } from "../workflows/progress.js";
import { Causes, WorkflowTasks } from "../workflows/tasks.js";

export function WorkflowView({ name, state }: { name: string; state: string }): JSX.Element {
  const polled = usePoll(() => call(workflows.getWorkflow, { name }));
  const workflow = polled.data?.workflow;
  return (
    <>
      <Heading
        title={name}
        trail={[["Workflows", { view: "workflows" }]]}
        badge={workflow && <WorkflowBadge workflow={workflow} />}
      >
        {workflow && <WorkflowActions workflow={workflow} />}
      </Heading>
      {hasCode(polled.error, "not_found") ? (
        <Empty title="There is no such workflow">A finished workflow is shown only while it is kept.</Empty>
      ) : (
        <Progress of={polled} />
      )}
      {/* A later workflow can have the same name, and must not inherit what was read of this one. */}
      {workflow && (
        <Details key={workflow.created && timestampMs(workflow.created)} workflow={workflow} state={state} />
      )}
    </>
  );
}

function WorkflowActions({ workflow }: { workflow: Workflow }): JSX.Element {
  const { name, state, failed, onFinish } = workflow;
  const retriesTasks = failed > 0 && state !== WorkflowState.CANCELLED;
  const retriesOnFinish = state !== WorkflowState.RUNNING && onFinish?.state === TaskState.FAILED;

  const askToRetry = (): Question => ({
    title: retriesTasks ? `Retry ${counted(failed, "failed task")}?` : "Retry on_finish?",
    consequence: retriesTasks
      ? `Tasks that were skipped because of a failure get their turn too, and completed ones do not run again.${
          onFinish ? " on_finish runs at the new end." : ""
        }`
      : "No other task runs again.",
    async run() {
      await call(workflows.retryWorkflow, { name });
      return `Retried ${name}.`;
    },
  });

  const askToCancel = (): Question => ({
    title: `Cancel ${name}?`,
    consequence: `This ends its ${counted(liveCount(workflow), "live task")}, and it cannot be retried afterwards.${
      onFinish ? " on_finish still runs." : ""
    }`,
    async run() {
      const after = (await call(workflows.cancelWorkflow, { name })).workflow;
      return after?.state === WorkflowState.RUNNING
        ? `The tasks of ${name} are being cancelled.`
        : `Cancelled ${name}.`;
    },
  });

  return (
    <>
      {(retriesTasks || retriesOnFinish) && <AskingAction label="Retry" ask={askToRetry} />}
      {state === WorkflowState.RUNNING && <AskingAction label="Cancel" destructive ask={askToCancel} />}
    </>
  );
}

function Details({ workflow, state }: { workflow: Workflow; state: string }): JSX.Element {
  const { open, failed, cancelled, onFinish, created, finishedAt, keep } = workflow;
  return (
    <>
      <WorkflowProgress workflow={workflow} />
      {open && <p class="callout plain">This workflow is open, so it cannot finish until your app closes it.</p>}
      {onFinish?.state === TaskState.FAILED && (
        <p class="callout bad">
          Its on_finish task has failed. <a href={href({ queue: onFinish.queue, task: onFinish.name })}>See why.</a>
        </p>
      )}
      {failed > 0 && <Causes workflow={workflow} tab="Failed" />}
      {cancelled > 0 && workflow.state !== WorkflowState.CANCELLED && <Causes workflow={workflow} tab="Cancelled" />}
      <WorkflowGraph workflow={workflow} />
      <WorkflowTasks workflow={workflow} state={state} />
      <Panel title="Details">
        <Facts
          of={[
            ["Created", created && <When time={created} exact />],
            ["Finished", finishedAt && <When time={finishedAt} exact />],
            ["In all", created && finishedAt && elapsed(timestampMs(finishedAt) - timestampMs(created))],
            ["Once finished", keeping(keep)],
          ]}
        />
      </Panel>
    </>
  );
}
