import { DEFAULT_POLICY } from "../../src/core/limits.js";
import type { Clock } from "../../src/core/runtime/clock.js";
import { type Context, createContext } from "../../src/engine/context.js";
import { FailureLog } from "../../src/engine/failure-log.js";
import { commitTaskUpdates } from "../../src/engine/transaction/update-tasks.js";
import { openStore } from "../../src/store/open.js";

const ignore = () => {};

/**
 * Runs the engine on a store with no background work. Workflows then move on only by `context.workflows.step`, so `work`
 * can leave the store as a server would that dies between two steps.
 */
export async function withoutSteps(location: string, clock: Clock, work: (context: Context) => Promise<unknown>) {
  const store = await openStore(location, { clock, diskReserveBytes: 0 });
  const failureLog = new FailureLog({ debug: ignore, info: ignore, warn: ignore, error: ignore }, clock);
  try {
    await work(
      createContext({ store, clock, failureLog, policy: DEFAULT_POLICY } as Parameters<typeof createContext>[0]),
    );
  } finally {
    await store.close();
  }
}

export function endTask(context: Context, queue: string, name: string, stage: "completed" | "failed") {
  return commitTaskUpdates(context, [{ queue, name }], {
    apply: ({ task, finish, update, now }) =>
      stage === "failed" ? update({ ...task, stage, due: now }) : finish(stage),
  });
}
