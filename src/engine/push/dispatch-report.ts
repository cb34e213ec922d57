import { backToWaiting, type RetryAdvice } from "../../core/lease.js";
import { NO_TOKEN, type TaskHead } from "../../core/task.js";
import type { TaskKey } from "../transaction/lookup.js";

/**
 * The state of a push request. "interrupted" means that the server stopped, could not sign the request, or was no
 * longer sure of its lease. The task is then due again, and no attempt is counted.
 */
export type Progress =
  | { readonly kind: "running" }
  | { readonly kind: "delivered"; readonly tookMs: number; readonly status: number }
  | { readonly kind: "interrupted" }
  | (RetryAdvice & {
      readonly kind: "failed";
      readonly tookMs: number;
      /** The HTTP status, or 0 if there was no response or it was a 2xx that did not end. */
      readonly status: number;
      readonly outcome: string;
    });

export interface DispatchReport extends TaskKey {
  /** Copied from the task's queue. If true, the request is a run of a cron job. */
  readonly holdsCronJobs: boolean;
  readonly token: number;
  readonly progress: Progress;
}

/** The task loses its token, so that a renewal which was already on its way cannot lease it again. */
export function afterInterruption(task: TaskHead): TaskHead {
  return { ...backToWaiting(task), token: NO_TOKEN };
}
