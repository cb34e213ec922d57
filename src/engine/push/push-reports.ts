import { ServiceError } from "../../core/errors.js";
import { afterFailedRequest, heldUntil, retryOf } from "../../core/tasks/lease.js";
import { withinMaxBackoff } from "../../core/tasks/retry.js";
import type { Context } from "../context.js";
import { truncateErrorWhenDiskIsLow } from "../transaction/room.js";
import { commitTaskUpdates } from "../transaction/update-tasks.js";
import { recordRuns } from "./cron.js";
import { afterInterruption, DISPATCH_LEASE_MS, type DispatchReport } from "./dispatch.js";

/**
 * Stores the progress of push requests: it renews the leases of running requests, and stores the outcomes of those that
 * ended. A report is ignored if its task was removed, or has been leased again since. Returns the other reports.
 */
export async function recordDispatches(
  context: Context,
  reports: readonly DispatchReport[],
): Promise<ReadonlySet<DispatchReport>> {
  const runs = reports.filter((report) => report.holdsCronJobs);
  const tasks = reports.filter((report) => !report.holdsCronJobs);
  return new Set([
    ...(tasks.length > 0 ? await recordTasks(context, tasks) : []),
    ...(runs.length > 0 ? await recordRuns(context, runs) : []),
  ]);
}

async function recordTasks(context: Context, reports: readonly DispatchReport[]): Promise<DispatchReport[]> {
  const fitOutcome = truncateErrorWhenDiskIsLow(context.store, reports.length);
  const results = await commitTaskUpdates(context, reports, {
    apply({ queue, task, now, update, finish, holdTag }, { token, progress }) {
      if (task.token !== token) return false;
      if (progress.kind === "delivered") finish("completed", progress.result);
      else if (progress.kind === "running") update(heldUntil(task, now + DISPATCH_LEASE_MS));
      else if (progress.kind === "interrupted") update(afterInterruption(task));
      else {
        const { tookMs, status, outcome } = progress;
        const attempt = { started: now - tookMs, ended: now, status, outcome: fitOutcome(outcome) };
        update(afterFailedRequest(task, queue, attempt, progress));
        if (progress.retryAfterMs > 0) holdTag(now + withinMaxBackoff(retryOf(task, queue), progress.retryAfterMs));
      }
      return true;
    },
  });
  // If the batch was stored in parts and one of them failed, the dispatcher has to report again.
  for (const result of results) {
    if (result instanceof ServiceError && !["UNKNOWN_TASK", "UNKNOWN_QUEUE"].includes(result.reason)) throw result;
  }
  for (const { queue, progress } of reports) {
    if (progress.kind !== "delivered" && progress.kind !== "failed") continue;
    const { pushes, pushTimes } = context.metrics.of(queue);
    pushes[progress.kind === "delivered" ? "delivered" : progress.status ? "rejected" : "unanswered"]++;
    pushTimes.add(progress.tookMs);
  }
  return reports.filter((_, index) => results[index] === true);
}
