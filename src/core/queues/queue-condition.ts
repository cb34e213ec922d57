/** Fewer failures than this can be chance, unless the queue has hardly any successes to set against them. */
const MANY_FAILURES = 5;

/** Retrying tasks count as a backlog once they reach this share of the tasks that were done in the last hour. */
const BACKLOG_SHARE = 0.1;

export type Condition = "running" | "failing" | "backing off" | "rate 0" | "paused" | "disabled";

type Activity = Readonly<
  Record<"errorsLastMinute" | "doneLastMinute" | "doneLastHour" | "retrying", number | bigint>
> & { readonly enforcedRate: number };

/**
 * Returns the words that best tell an operator how a queue is doing. The console and the command line both show them.
 * `pushRate` is `undefined` for a pull queue.
 */
export function queueCondition(
  state: "running" | "paused" | "disabled",
  pushRate: number | undefined,
  activity: Activity | undefined,
): Condition {
  if (state !== "running") return state;
  if (pushRate === 0) return "rate 0";
  if (activity && activity.enforcedRate < (pushRate ?? 0)) return "backing off";
  return activity && mostlyFails(activity) ? "failing" : "running";
}

export function mostlyFails({ errorsLastMinute, doneLastMinute, doneLastHour, retrying }: Activity): boolean {
  if (errorsLastMinute >= MANY_FAILURES && errorsLastMinute >= doneLastMinute) return true;
  if (doneLastMinute > 0) return false;
  // A quiet queue, or one whose tasks are all in a long backoff, makes few attempts in a minute, so the hour decides.
  if (errorsLastMinute > doneLastHour || retrying > doneLastHour) return true;
  return retrying >= MANY_FAILURES && retrying >= Number(doneLastHour) * BACKLOG_SHARE;
}

/** The waiting reason of a job that only waits for its time. It is no fault, so lists of jobs leave it out. */
export const ON_SCHEDULE = "its next run has not come";
