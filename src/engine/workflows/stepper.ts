import { setTimeout as sleep } from "node:timers/promises";
import { ServiceError } from "../../core/errors.js";
import type { Policy } from "../../core/limits.js";
import { type Loop, oneAtATime } from "../../core/runtime/background.js";
import type { EndedBytes } from "../../core/workflows/workflow.js";
import { STARTS_WITH_READ } from "../../store/store.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { LedgerContext, WorkflowWatcher } from "../transaction/ledger.js";
import { stepWorkflows } from "./step.js";

const STEPS_TO_CATCH_UP = 4;

/**
 * While a large batch is worked off, a step after each of the workers' commits would only count. So after such a step the
 * loop rests, and the next takes in the events of many commits for the price of one.
 */
const REST = { afterChanges: 16, ms: 25 } as const;

/** Returns the name of the limit that the tasks of unsettled workflows pass by themselves, if there is one. */
export function limitPassedBy({ finished, failed }: EndedBytes, policy: Policy): string | undefined {
  if (finished > policy.finishedStorageLimitBytes) return "finished_storage_limit";
  return failed > policy.failedStorageLimitBytes ? "failed_storage_limit" : undefined;
}

/**
 * Runs one server's steps of the workflows, one at a time. Its loop is woken by each transaction that leaves work for a
 * step. The loop also runs once a second, for deadlines and for the events of a server that has died.
 */
export class WorkflowStepper implements WorkflowWatcher {
  /** Maintenance sets this when it starts. */
  loop: Loop | undefined;
  passedLimit: string | undefined;
  /** Resolves to true if there may be more to do. */
  readonly step: () => Promise<boolean>;
  #restsUntil = 0;

  constructor(parts: Omit<LedgerContext, "workflows">) {
    const context = { workflows: this, ...parts };
    this.step = oneAtATime(async () => {
      const { hasMore, onlyCounted, held } = await changeTasks(context, stepWorkflows, STARTS_WITH_READ);
      this.passedLimit = limitPassedBy(held, parts.policy);
      this.#restsUntil = onlyCounted >= REST.afterChanges ? performance.now() + REST.ms : 0;
      return hasMore;
    });
  }

  /** The step of the loop. It rests in real time, because it only saves work and no caller depends on it. */
  readonly stepAfterRest = async (): Promise<boolean> => {
    const restMs = this.#restsUntil - performance.now();
    if (restMs > 0) await sleep(restMs);
    return this.step();
  };

  /** Runs the steps that are waiting, or a few if there are many, so that a reader sees what has just happened. */
  async catchUp(mostSteps = STEPS_TO_CATCH_UP): Promise<void> {
    try {
      for (let steps = 0; steps < mostSteps; steps++) if (!(await this.step())) return;
    } catch (error) {
      if (!(error instanceof ServiceError && error.reason === "DISK_FULL")) throw error;
    }
    this.wake();
  }

  wake(): void {
    this.loop?.wake();
  }
}
