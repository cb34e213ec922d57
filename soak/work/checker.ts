import { groupBy } from "../group-by.js";
import { type HandlerRun, type Period, type Stop, THROWN_PREFIX, type WorkHistory } from "./history.js";
import { TICK_MS } from "./tick-clock.js";

export type WorkGuarantee =
  | "work() loses no accepted task"
  | "work() deletes no task whose handler never succeeded"
  | "work() finishes every task"
  | "no two handlers run one task unless a signal is aborted"
  | "a task shows the errors that its handlers threw"
  | "stop() leaves nothing leased"
  | "stop() costs no task an attempt"
  | "work() keeps to its concurrency";

export interface WorkViolation {
  readonly guarantee: WorkGuarantee;
  readonly evidence: unknown;
}

/** After a stall, a worker waits up to 100 ms for a late confirmation before it aborts a signal. */
export const ALLOWED_OVERLAP_TICKS = 300 / TICK_MS;

/** A task keeps this many failed attempts, so a full list may have lost an older one. */
const KEPT_ATTEMPTS = 10;

/** A server may still be replacing its database connections for this long after a fault. */
const RECOVERY_MS = 1000;

export function checkWork(history: WorkHistory): WorkViolation[] {
  const runsOf = groupBy(history.runs, (run) => run.task);
  return [
    ...checkEndings(history, runsOf),
    ...[...runsOf.values()].flatMap((runs) => [...checkOverlaps(runs), ...checkErrors(runs)]),
    ...checkStops(history),
  ];
}

/** A fault can lose the response to a poll, and the worker then cannot know of the leases. Such stops are left out. */
export function healthyStops({ stops, faults }: WorkHistory): Stop[] {
  const disturbs = (fault: Period, stop: Stop) => fault.start <= stop.end && stop.start <= fault.end + RECOVERY_MS;
  return stops.filter((stop) => stop.errors.length === 0 && !faults.some((fault) => disturbs(fault, stop)));
}

/**
 * The runs whose errors `later` must have seen. A fault may keep an error from the server, and the lease then runs out.
 * But if the task came back before that, the report of the failure must have arrived.
 */
export function errorsOwedTo(later: HandlerRun, runs: readonly HandlerRun[]): HandlerRun[] {
  if (later.shown === undefined || later.shown.length >= KEPT_ATTEMPTS) return [];
  return runs.filter((run) => run.error !== undefined && run.result === "threw" && cameBackEarly(run, later));
}

function cameBackEarly(run: HandlerRun, later: HandlerRun): boolean {
  return run.attempt < later.attempt && later.start < run.leaseExpires;
}

function* checkEndings(history: WorkHistory, runsOf: Map<number, HandlerRun[]>): Generator<WorkViolation> {
  const remaining = new Set(history.remaining);
  for (const task of remaining) {
    yield { guarantee: "work() finishes every task", evidence: { task, runs: runsOf.get(task) } };
  }
  for (const evidence of history.enqueues) {
    const { task, verdict } = evidence;
    if (verdict === "ok" && !runsOf.has(task) && !remaining.has(task)) {
      yield { guarantee: "work() loses no accepted task", evidence };
    }
  }
  for (const [task, runs] of runsOf) {
    if (!remaining.has(task) && !runs.some(({ result }) => result === "returned")) {
      yield { guarantee: "work() deletes no task whose handler never succeeded", evidence: runs };
    }
  }
}

function* checkStops(history: WorkHistory): Generator<WorkViolation> {
  for (const evidence of healthyStops(history)) {
    if (evidence.leased.length > 0) yield { guarantee: "stop() leaves nothing leased", evidence };
    if (evidence.attempted.length > 0) yield { guarantee: "stop() costs no task an attempt", evidence };
  }
  for (const evidence of history.stops) {
    if (evidence.mostRunning > evidence.concurrency) yield { guarantee: "work() keeps to its concurrency", evidence };
  }
}

function* checkOverlaps(runs: readonly HandlerRun[]): Generator<WorkViolation> {
  for (const [index, one] of runs.entries()) {
    for (const other of runs.slice(index + 1)) {
      const ticks = Math.min(one.endTick, other.endTick) - Math.max(one.startTick, other.startTick);
      if (ticks > ALLOWED_OVERLAP_TICKS) {
        yield { guarantee: "no two handlers run one task unless a signal is aborted", evidence: { one, other } };
      }
    }
  }
}

function* checkErrors(runs: readonly HandlerRun[]): Generator<WorkViolation> {
  const thrown = new Set(runs.map(({ error }) => error));
  for (const run of runs) {
    const { shown = [] } = run;
    const missing = errorsOwedTo(run, runs).filter(({ error }) => !shown.some((line) => line === error));
    const foreign = shown.filter((line) => line.startsWith(THROWN_PREFIX) && !thrown.has(line));
    if (missing.length > 0 || foreign.length > 0) {
      yield { guarantee: "a task shows the errors that its handlers threw", evidence: { run, missing, foreign } };
    }
  }
}
