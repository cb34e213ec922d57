import type { JSX } from "preact";
import { type Workflow, WorkflowState } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { describeCounts, ENDED_COUNTS } from "../../core/workflows/progress.js";
import { Badge } from "../parts/values.js";

/** A running queue is green, but a workflow is green only once it has completed. */
export function WorkflowBadge({ workflow: { state } }: { workflow: Workflow }): JSX.Element {
  return state === WorkflowState.RUNNING ? (
    <span class="badge leased">running</span>
  ) : (
    <Badge state={WorkflowState[state]} />
  );
}

/** Shows how a workflow's tasks have ended, as a bar and in words. */
export function WorkflowProgress({ workflow }: { workflow: Workflow }): JSX.Element {
  const ended = ENDED_COUNTS.filter((state) => workflow[state] > 0);
  const text = describeCounts(workflow);
  return (
    <div class="progress">
      <div
        role="progressbar"
        aria-label="Tasks that have ended"
        aria-valuemax={workflow.total}
        aria-valuenow={ended.reduce((sum, state) => sum + workflow[state], 0)}
        aria-valuetext={text}
      >
        {ended.map((state) => (
          <span key={state} class={state} style={{ width: `${(100 * workflow[state]) / workflow.total}%` }} />
        ))}
      </div>
      <small>{text}</small>
    </div>
  );
}
