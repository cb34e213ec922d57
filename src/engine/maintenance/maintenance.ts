import { LIMITS } from "../../core/limits.js";
import type { Background, Loop } from "../../core/runtime/background.js";
import { MINUTE, SECOND } from "../../core/time.js";
import type { Context } from "../context.js";
import { stepTagBackfill } from "../flow/tag-backfill.js";
import { followClock } from "./clock-steps.js";
import { dropFailedTasks, dropFinishedTasks } from "./retention.js";
import { ROWS_PER_STEP } from "./steps.js";

export function startMaintenance(context: Context, background: Background): Loop[] {
  const { store, expiry, workflows } = context;
  /** `step` does a small amount of work, so that API calls can run in between. It returns true if there may be more. */
  const startJob = (name: string, everyMs: number, step: (context: Context) => Promise<boolean>): Loop => {
    const loop = background.loop(name, async () => ((await step(context)) ? 0 : everyMs));
    loop.wake();
    return loop;
  };
  workflows.loop = startJob("moving workflows on", SECOND, workflows.stepAfterRest);
  return [
    workflows.loop,
    context.scheduler.start(background),
    startJob("ending expired leases", SECOND / 4, () => expiry.step()),
    startJob("dropping failed tasks", SECOND, dropFailedTasks),
    startJob("dropping finished tasks", SECOND, dropFinishedTasks),
    startJob("reclaiming space", SECOND, reclaimSpace),
    startJob("dropping tombstones", MINUTE, dropTombstones),
    startJob("forgetting request ids", MINUTE, forgetRequestIds),
    startJob("updating tags", SECOND, async () => (await stepTagBackfill(context)).size > 0),
    startJob("dropping empty tags", MINUTE, () => store.write((tx) => tx.tags.forget(ROWS_PER_STEP))),
    startJob("following the clock", SECOND, followClock(context)),
  ];
}

async function reclaimSpace({ store }: Context): Promise<boolean> {
  return (await store.write((tx) => tx.tasks.reclaim(ROWS_PER_STEP))) || store.compact();
}

function forgetRequestIds({ store }: Context): Promise<boolean> {
  return store.write((tx) => tx.requests.forget(tx.now - LIMITS.requestIdMs, ROWS_PER_STEP));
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
