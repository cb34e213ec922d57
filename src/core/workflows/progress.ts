import { number } from "../text.js";

// The console and the command line both say how far a workflow has got. This file has the words that they share.

export const ENDED_COUNTS = ["completed", "failed", "cancelled", "skipped"] as const;

type Counts = Readonly<Record<"total" | (typeof ENDED_COUNTS)[number], number>>;

export function liveCount(counts: Counts): number {
  return ENDED_COUNTS.reduce((left, state) => left - counts[state], counts.total);
}

/** Returns a text such as "997 of 1,000 completed, 1 failed, 2 skipped". */
export function describeCounts(counts: Counts): string {
  const others = ENDED_COUNTS.filter((state) => state !== "completed" && counts[state] > 0);
  const completed = `${number(counts.completed)} of ${number(counts.total)} completed`;
  return [completed, ...others.map((state) => `${number(counts[state])} ${state}`)].join(", ");
}
