import { ServiceError } from "../../core/errors.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { fitsToken, leaseStamp } from "../../core/tasks/lease.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { quote } from "../../core/text.js";

/** Identifies a lease: either its token (a string) or, for an API that has no tokens, its `leaseStamp` (a number). */
export type LeaseToken = string | number;

export function checkTokenGiven(token: LeaseToken): void {
  if (token === "") throw invalidRequest("lease_token must not be empty");
}

export function checkTokenFits(task: TaskHead, token: LeaseToken): void {
  if (typeof token === "string" ? fitsToken(task, token) : leaseStamp(task) === token) return;
  throw new ServiceError(
    "TASK_LEASE_EXPIRED",
    `${fieldOf(token)} is not that of the latest lease on task ${quote(task.name)}`,
  );
}

/** Refuses a token unless it is that of the task's latest lease, and that lease has not ended. */
export function checkLeaseRuns(task: TaskHead, token: LeaseToken, now: number): void {
  checkTokenFits(task, token);
  if (task.stage !== "leased" || task.due <= now) {
    throw new ServiceError("TASK_LEASE_EXPIRED", `the lease on task ${quote(task.name)} has ended`);
  }
}

/** Returns the name of the request field that carried the token, for use in error messages. */
export function fieldOf(token: LeaseToken): string {
  return typeof token === "string" ? "lease_token" : "schedule_time";
}
