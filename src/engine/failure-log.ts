import type { Clock } from "../core/runtime/clock.js";
import { LimitedLog, type Log } from "../core/runtime/log.js";
import { summaryOfOutcome } from "../core/tasks/history.js";
import type { Attempt, TaskHead } from "../core/tasks/task.js";

type Failure = Pick<Attempt, "status" | "outcome">;

/**
 * Logs failed tasks, failed push requests and tasks that seem to kill their workers. Each kind has its own limit, so
 * that none hides another.
 */
export class FailureLog {
  readonly #tasks: LimitedLog;
  readonly #requests: LimitedLog;
  readonly #crashes: LimitedLog;
  readonly #drops: LimitedLog;

  constructor(log: Log, clock: Clock) {
    const limited = (each: string, summary: string): LimitedLog => new LimitedLog(log, clock, { each, summary });
    this.#tasks = limited("a task failed for good", "more tasks failed for good");
    this.#requests = limited("a push request failed", "more push requests failed");
    this.#crashes = limited(
      "a task's lease ran out while it ran alone, so it may be crashing its workers",
      "more leases ran out while their tasks ran alone",
    );
    this.#drops = limited(
      "a failed task was dropped, because of failed_storage_limit",
      "more failed tasks were dropped",
    );
  }

  /** Call it only after the transaction that failed the task has committed. */
  taskFailed(queue: string, { name, attempts, history }: TaskHead): void {
    this.#tasks.warn(queue, { task: name, attempts, cause: history && causeOf(history.last) });
  }

  expiredAlone(queue: string, { name, attempts }: TaskHead): void {
    this.#crashes.warn(queue, { task: name, attempts });
  }

  requestFailed(queue: string, task: string, failure: Failure): void {
    this.#requests.warn(queue, { task, cause: causeOf(failure) });
  }

  taskDropped(queue: string, task: string): void {
    this.#drops.warn(queue, { task });
  }

  flush(): void {
    for (const log of [this.#tasks, this.#requests, this.#crashes, this.#drops]) log.flush();
  }
}

function causeOf({ status, outcome }: Failure): string {
  // An outcome with a status also has the start of the response's body, which must stay out of the log.
  return status === 0 ? summaryOfOutcome(outcome.trimStart()) : `HTTP ${status}`;
}
