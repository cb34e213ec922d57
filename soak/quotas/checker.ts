import { groupBy } from "../group-by.js";
import { QUOTAS } from "../run.js";

export interface RationedTask {
  readonly tag: string;
  readonly sizeBytes: number;
}

export interface QuotaHistory {
  /** Each listing has tasks that were live together. */
  readonly listings: RationedTask[][];
}

interface Use {
  readonly quota: "storage_limit" | "max_tasks_per_tag" | "storage_limit_per_tag" | "a tag's own max_tasks";
  readonly tag?: string;
  readonly used: number;
  readonly limit: number;
  /** What one more of the same tasks would add. */
  readonly step: number;
}

function* usesOf(tasks: readonly RationedTask[]): Generator<Use> {
  const bytesOf = (some: readonly RationedTask[]): Pick<Use, "used" | "step"> => ({
    used: some.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0),
    step: Math.min(...some.map(({ sizeBytes }) => sizeBytes)),
  });
  if (tasks.length > 0) yield { quota: "storage_limit", limit: QUOTAS.queueBytes, ...bytesOf(tasks) };
  for (const [tag, own] of groupBy(tasks, (task) => task.tag)) {
    const count = { tag, used: own.length, step: 1 };
    yield tag === QUOTAS.payingTag
      ? { quota: "a tag's own max_tasks", limit: QUOTAS.payingTasks, ...count }
      : { quota: "max_tasks_per_tag", limit: QUOTAS.tasksPerTag, ...count };
    yield { quota: "storage_limit_per_tag", tag, limit: QUOTAS.bytesPerTag, ...bytesOf(own) };
  }
}

function allUses({ listings }: QuotaHistory): Use[] {
  return listings.flatMap((listing) => [...usesOf(listing)]);
}

export function checkQuotas(history: QuotaHistory): { guarantee: "no quota is passed"; evidence: Use }[] {
  const passed = allUses(history).filter(({ used, limit }) => used > limit);
  return passed.map((evidence) => ({ guarantee: "no quota is passed", evidence }));
}

/** Counts how often each quota was seen with no room for another task. Only then can a race pass it. */
export function quotaCoverage(history: QuotaHistory): Record<string, number> {
  const full = allUses(history).filter(({ used, step, limit }) => used + step > limit);
  const quotas = ["storage_limit", "max_tasks_per_tag", "storage_limit_per_tag", "a tag's own max_tasks"];
  return Object.fromEntries(
    quotas.map((name) => [`times that ${name} was full`, full.filter(({ quota }) => quota === name).length]),
  );
}
