import type { CronJob } from "./job.js";
import { hasSameTimes } from "./job-task.js";

const STEM_LENGTH = 40;

/** How a job in a file is known for a stored one with its URL, the surest sign first. */
const LIKENESSES: readonly ((a: CronJob, b: CronJob) => boolean)[] = [
  (a, b) => hasSameTimes(a, b) && a.target === b.target,
  (a, b) => a.target === b.target,
  hasSameTimes,
  () => true,
];

/**
 * Names the jobs of a file. A job keeps the name that it is stored under, however the file is edited or reordered,
 * for as long as its URL stays. A new one is named after its URL: `/tasks/summary` is `tasks-summary`.
 */
export function nameJobs(jobs: readonly CronJob[], stored: ReadonlyMap<string, CronJob>): Map<string, CronJob> {
  const named = new Map<string, CronJob>();
  let unnamed = jobs;
  for (const isLike of LIKENESSES) {
    unnamed = unnamed.filter((job) => {
      const match = [...stored].find(([name, old]) => old.url === job.url && !named.has(name) && isLike(old, job));
      if (match !== undefined) named.set(match[0], job);
      return match === undefined;
    });
  }
  for (const job of unnamed) {
    const stem = stemOf(job.url);
    let name = stem;
    for (let count = 2; named.has(name) || stored.has(name); count++) name = `${stem}-${count}`;
    named.set(name, job);
  }
  return named;
}

function stemOf(url: string): string {
  const words = url.toLowerCase().match(/[a-z0-9]+/g) ?? ["root"];
  return words.join("-").slice(0, STEM_LENGTH).replace(/-$/, "");
}
