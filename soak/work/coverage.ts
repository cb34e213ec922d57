import { groupBy } from "../group-by.js";
import { errorsOwedTo, healthyStops } from "./checker.js";
import type { HandlerRun, WorkHistory } from "./history.js";

/** Counts the cases that the checks of `work()` rest on. If one of them is 0, the run has not tested that path. */
export function workCoverage(history: WorkHistory): Record<string, number> {
  const count = (matches: (run: HandlerRun) => boolean): number => history.runs.filter(matches).length;
  const owedErrors = [...groupBy(history.runs, (run) => run.task).values()].flatMap((runs) =>
    runs.flatMap((run) => errorsOwedTo(run, runs)),
  );
  return {
    "handlers that outlasted their first lease": count(
      (run) => run.result === "returned" && run.end > run.leaseExpires,
    ),
    "handlers that postponed their task": count((run) => run.habit === "postpone" && run.result === "threw"),
    "handlers aborted on a silent link": count(lostLeaseInSilence),
    "thrown errors read back": new Set(owedErrors).size,
    "stops on a healthy link": healthyStops(history).filter(({ handlerRuns }) => handlerRuns > 0).length,
    "stops of workers that looked ahead": healthyStops(history).filter(
      (stop) => stop.mostFromOneLease > stop.concurrency,
    ).length,
  };
}

export function lostLeaseInSilence({ habit, hasLostLease }: HandlerRun): boolean {
  return habit === "silence" && hasLostLease === true;
}

export function untestedPaths(history: WorkHistory): string[] {
  return Object.entries(workCoverage(history)).flatMap(([path, count]) => (count === 0 ? [path] : []));
}
