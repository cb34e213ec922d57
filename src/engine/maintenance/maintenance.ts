import { LIMITS } from "../../core/limits.js";
import type { Background, Loop } from "../../core/runtime/background.js";
import { MINUTE, SECOND } from "../../core/time.js";
import type { Context } from "../context.js";
import { stepTagBackfill } from "../flow/tag-backfill.js";
import { ClockSteps } from "./clock-steps.js";
import { dropFailedTasks } from "./failed-task-retention.js";
import { ROWS_PER_STEP } from "./steps.js";

interface MaintenanceJob {
  readonly name: string;
  readonly everyMs: number;
  /** Does a small amount of work, so that API calls can run between steps. Returns true if there may be more to do. */
  step(context: Context): Promise<boolean>;
}

const JOBS: readonly MaintenanceJob[] = [
  { name: "ending expired leases", everyMs: SECOND / 4, step: ({ expiry }) => expiry.step() },
  { name: "dropping failed tasks", everyMs: SECOND, step: dropFailedTasks },
  { name: "reclaiming space", everyMs: SECOND, step: reclaimSpace },
  { name: "dropping tombstones", everyMs: MINUTE, step: dropTombstones },
  { name: "forgetting request ids", everyMs: MINUTE, step: forgetRequestIds },
  { name: "updating tags", everyMs: SECOND, step: stepTagBackfill },
  { name: "dropping empty tags", everyMs: MINUTE, step: dropEmptyTags },
];

async function reclaimSpace({ store }: Context): Promise<boolean> {
  return (await store.write((tx) => tx.tasks.reclaim(ROWS_PER_STEP))) || store.compact();
}

function forgetRequestIds({ store }: Context): Promise<boolean> {
  return store.write((tx) => tx.requests.forget(tx.now - LIMITS.requestIdMs, ROWS_PER_STEP));
}

function dropEmptyTags({ store }: Context): Promise<boolean> {
  return store.write((tx) => tx.tags.forget(ROWS_PER_STEP));
}

function dropTombstones({ store, policy }: Context): Promise<boolean> {
  return store.write(async (tx) => {
    if ((await tx.names.forget(tx.now - policy.taskTombstoneMs, ROWS_PER_STEP)) === ROWS_PER_STEP) return true;
    if ((await tx.queues.forgetActivity(ROWS_PER_STEP)) === ROWS_PER_STEP) return true;
    // A deleted queue stays stored until both its own tombstone and its tasks' tombstones have expired.
    await tx.queues.forget(tx.now - Math.max(policy.queueTombstoneMs, policy.taskTombstoneMs));
    return false;
  });
}

export function startMaintenance(context: Context, background: Background): Loop[] {
  const clockSteps = new ClockSteps(context);
  const followClock: MaintenanceJob = { name: "following the clock", everyMs: SECOND, step: () => clockSteps.step() };
  return [...JOBS, followClock].map(({ name, everyMs, step }) => {
    const loop = background.loop(name, async () => ((await step(context)) ? 0 : everyMs));
    loop.wake();
    return loop;
  });
}
