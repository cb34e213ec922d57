import { only, ServiceError } from "../../core/errors.js";
import { checkMode } from "../../core/queues/queue.js";
import { checkLeaseRuns, checkTokenGiven, newToken, releasedUnused, waitingUntil } from "../../core/tasks/lease.js";
import type { Stage, TaskHead } from "../../core/tasks/task.js";
import { etaOf, type Schedule } from "../../core/tasks/task-spec.js";
import { quote } from "../../core/text.js";
import type { Context } from "../context.js";
import type { TaskKey } from "../transaction/lookup.js";
import { commitTaskUpdates } from "../transaction/update-tasks.js";

export interface RescheduleRequest extends TaskKey, Schedule {
  /** If given, the lease with this token is ended, and does not count as an attempt. Otherwise the task must wait. */
  readonly token: string | undefined;
}

/** Gives a task a new ETA, and returns it. */
export async function rescheduleTask(context: Context, request: RescheduleRequest): Promise<number> {
  const { token } = request;
  // A task whose lease has run out is waiting again, even if maintenance has not yet noticed.
  if (token === undefined) await context.expiry.endAll(request.queue);
  const results = await commitTaskUpdates(context, [request], {
    check(_request, queue) {
      if (token === undefined) return;
      checkTokenGiven(token);
      checkMode(queue, "pull", "lease_token");
    },
    apply({ task, now, update }) {
      const eta = etaOf(request, now, context.policy.etaHorizonMs);
      if (token === undefined) checkWaiting(task);
      else checkLeaseRuns(task, token, now);
      // A token that nobody holds ends the lease, and still shows that the task has gone out, which order depends on.
      update(waitingUntil(token === undefined ? task : { ...releasedUnused(task), token: newToken() }, eta));
      return eta;
    },
  });
  return only(results);
}

function checkWaiting({ name, stage }: TaskHead): void {
  if (stage === "waiting") return;
  const causes: Partial<Record<Stage, string>> = {
    blocked: "is blocked: its workflow will release it",
    leased: "is leased: only its holder can reschedule it",
  };
  const cause = causes[stage] ?? "has failed: retry it first";
  throw new ServiceError("TASK_NOT_WAITING", `task ${quote(name)} ${cause}`);
}
