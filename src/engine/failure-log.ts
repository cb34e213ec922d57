import type { OriginNews } from "../core/push/origin-backoff.js";
import type { Clock } from "../core/runtime/clock.js";
import { LimitedLog, type Log } from "../core/runtime/log.js";
import type { Schedule } from "../core/schedules/schedule.js";
import { outcomeWithoutResponse, summaryOfOutcome } from "../core/tasks/history.js";
import type { Attempt, TaskHead } from "../core/tasks/task.js";
import { MINUTE } from "../core/time.js";
import type { Refusal } from "./metrics.js";

type Failure = Pick<Attempt, "status" | "outcome">;

/** A limit that has refused nothing for this long is logged again when it next does. */
const QUIET_MS = 5 * MINUTE;
const REMEMBERED_LIMITS = 10_000;

/**
 * Logs failed tasks, failed push requests, tasks that seem to kill their workers, and limits that begin to refuse tasks.
 * Each kind has its own limit, so that none hides another.
 */
export class FailureLog {
  readonly #tasks: LimitedLog;
  readonly #requests: LimitedLog;
  readonly #crashes: LimitedLog;
  readonly #workflows: LimitedLog;
  readonly #backoffs: Record<"begun" | "ended", LimitedLog>;
  readonly #schedules: Record<"skipped" | "waiting", LimitedLog>;
  readonly #drops: Record<"failed" | "finished", LimitedLog>;
  readonly #refusals: Record<"total" | "quota", LimitedLog>;
  /** When each limit last refused a task, the earliest first. */
  readonly #refusedAt = new Map<string, number>();
  readonly #clock: Clock;

  constructor(log: Log, clock: Clock) {
    this.#clock = clock;
    const limited = (each: string, summary: string): LimitedLog => new LimitedLog(log, clock, { each, summary });
    this.#tasks = limited("a task failed for good", "more tasks failed for good");
    this.#requests = limited("a push request failed", "more push requests failed");
    this.#crashes = limited(
      "a task's lease ran out while it ran alone, so it may be crashing its workers",
      "more leases ran out while their tasks ran alone",
    );
    this.#workflows = limited("a workflow was dropped for lack of room", "more workflows were dropped");
    this.#backoffs = {
      begun: limited("the queue backs off from an origin", "the queue began to back off from more origins"),
      ended: limited("the queue no longer backs off from an origin", "the queue ceased to back off from more origins"),
    };
    this.#schedules = {
      skipped: limited("a schedule is skipped again and again", "more schedules are skipped again and again"),
      waiting: limited("a schedule's run waits for room", "more runs of schedules wait for room"),
    };
    const drops = (kind: string): LimitedLog =>
      limited(`a ${kind} task was dropped, because of ${kind}_storage_limit`, `more ${kind} tasks were dropped`);
    this.#drops = { failed: drops("failed"), finished: drops("finished") };
    this.#refusals = {
      total: limited("total_storage_limit has begun to refuse tasks", "total_storage_limit refused more tasks"),
      quota: limited("a quota has begun to refuse tasks", "more quotas have begun to refuse tasks"),
    };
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

  /** An origin has no path, query or credentials, so it holds no secret. */
  backoffChanged(queue: string, { origin, trouble }: OriginNews): void {
    this.#backoffs[trouble === undefined ? "ended" : "begun"].warn(queue, { origin, cause: trouble });
  }

  taskDropped(kind: "failed" | "finished", queue: string, task: string): void {
    this.#drops[kind].warn(queue, { task });
  }

  workflowDropped(kind: "failed" | "finished", workflow: string): void {
    this.#workflows.warn(undefined, { workflow, limit: `${kind}_storage_limit` });
  }

  taskRefused({ queue, limit, tag, most }: Refusal): void {
    const isTotal = limit === "total_storage_limit";
    const key = isTotal ? limit : `${limit} ${queue} ${tag}`;
    const [now, last = -Infinity] = [this.#clock.now(), this.#refusedAt.get(key)];
    this.#refusedAt.delete(key);
    this.#refusedAt.set(key, now);
    if (this.#refusedAt.size > REMEMBERED_LIMITS) this.#refusedAt.delete(this.#refusedAt.keys().next().value as string);
    if (now - last >= QUIET_MS) this.#refusals[isTotal ? "total" : "quota"].warn(queue, { limit, tag, allows: most });
  }

  runsSkipped({ queue, name, skippedInARow, hindrance }: Schedule): void {
    this.#schedules.skipped.warn(queue, { schedule: name, skippedInARow, cause: hindrance });
  }

  runWaits({ queue, name, hindrance }: Schedule): void {
    this.#schedules.waiting.warn(queue, { schedule: name, cause: hindrance });
  }

  flush(): void {
    for (const log of Object.values(this.#backoffs)) log.flush();
    for (const log of Object.values(this.#refusals)) log.flush();
    for (const log of Object.values(this.#schedules)) log.flush();
    for (const log of [this.#tasks, this.#requests, this.#crashes, this.#workflows, ...Object.values(this.#drops)])
      log.flush();
  }
}

/** A handler's response must stay out of the log. */
function causeOf(failure: Failure): string {
  return summaryOfOutcome(outcomeWithoutResponse(failure).trimStart());
}
