import type { Result } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { checkMode } from "../../core/queues/queue.js";
import { checkBatchSize, checkDuration, invalidRequest } from "../../core/tasks/checks.js";
import { checkProgress, withProgress } from "../../core/tasks/ending.js";
import {
  afterLease,
  checkLeaseRuns,
  checkTokenGiven,
  heldUntil,
  type LeaseToken,
  releasedUnused,
  started,
} from "../../core/tasks/lease.js";
import type { TaskHead } from "../../core/tasks/task.js";
import type { Context } from "../context.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { TaskKey } from "../transaction/lookup.js";
import { commitTaskUpdates, updateTasks } from "../transaction/update-tasks.js";

// These operations let a worker extend or release the lease on a task that it holds.

export interface LeaseChange extends TaskKey {
  readonly token: LeaseToken;
  readonly leaseMs: number;
  readonly unused: boolean;
  /** The worker announces that it starts the task. */
  readonly start?: boolean;
  readonly progress?: Uint8Array;
}

export interface ChangedLease {
  readonly leaseEnd: number;
  readonly after: TaskHead;
}

export function modifyLeases(
  context: Context,
  changes: readonly Result<LeaseChange>[],
): Promise<Result<ChangedLease>[]> {
  checkBatchSize("requests", changes.length);
  return commitTaskUpdates(context, changes, {
    check({ token, leaseMs, unused, progress }, queue) {
      checkMode(queue, "pull", "ModifyLease");
      checkTokenGiven(token);
      checkDuration("lease_duration", leaseMs, LIMITS.leaseMs);
      checkProgress(progress);
      if (unused && leaseMs > 0) throw invalidRequest("unused releases a task, so lease_duration must be 0");
    },
    apply({ queue, task: before, now, update }, { token, leaseMs, unused, start, progress }) {
      checkLeaseRuns(before, token, now);
      const task = withProgress(before, progress);
      const leaseEnd = now + leaseMs;
      let after: TaskHead;
      if (leaseMs > 0) after = heldUntil(start ? started(task) : task, leaseEnd);
      else if (unused) after = releasedUnused(task);
      else after = afterLease(task, queue, now, "the worker released it");
      update(after);
      return { leaseEnd, after };
    },
  });
}

/** Releases leases that never reached their worker, even if their time is over. They do not count as attempts. */
export async function releaseUnused(context: Context, queue: string, tasks: readonly TaskHead[]): Promise<void> {
  for (let start = 0; start < tasks.length; start += LIMITS.batchItems) {
    const leases = tasks.slice(start, start + LIMITS.batchItems).map(({ name, token }) => ({ queue, name, token }));
    await commitTaskUpdates(context, leases, {
      apply({ task, update }, { token }) {
        if (task.stage === "leased" && task.token === token) update(releasedUnused(task));
      },
    });
  }
}

export interface HeldLease extends TaskKey {
  readonly token: number;
}

/**
 * Adds `ms` to the leases that still run, and returns the others. `moveClock` is called in the same transaction, so that
 * no renewal or expiry comes between the two. This is for a test server.
 */
export function lengthenLeases(
  context: Context,
  leases: readonly HeldLease[],
  ms: number,
  moveClock: () => void,
): Promise<HeldLease[]> {
  return changeTasks(context, async (tx, ledger) => {
    const results = await updateTasks(tx, ledger, leases, {
      apply({ task, now, update }, { token }) {
        const isHeld = task.stage === "leased" && task.token === token && task.due > now;
        if (isHeld) update(heldUntil(task, task.due + ms));
        return isHeld;
      },
    });
    moveClock();
    return leases.filter((_, index) => results[index] !== true);
  });
}
