import type { History, Verdict } from "./history.js";
import type { SeededRandom } from "./seeded-random.js";

export const PULL = "pull";
export const PUSH = "push";
export const ORDERED = "ordered";
export const LIMITED = "limited";
export const PACED = "paced";
/** The queues of the workers that use the client's `work()`. */
export const WORKED = "worked";
export const STOPPED = "stopped";
/** The queue of the producers that have to repeat their enqueues. */
export const REPEATED = "repeated";
/** The queue of the tasks that are awaited, and that a cancel and a delete race for. */
export const KEPT = "kept";
/** The queues of the workflows' tasks. */
export const WORKFLOW_PULL = "workflow-pull";
export const WORKFLOW_PUSH = "workflow-push";
/** The queue into which schedules put their tasks. */
export const SCHEDULED = "scheduled";
/** The queue whose producers race for its quotas. */
export const RATIONED = "rationed";

/** One tag has a `max_tasks` of its own. */
export const QUOTAS = {
  queueBytes: 1900,
  tasksPerTag: 3,
  bytesPerTag: 700,
  payingTag: "paying",
  payingTasks: 5,
} as const;

/** The rate has the paced queue to itself, because on the limited one it would hide the other limits. */
export const FLOW_LIMITS = { leasedTasks: 8, concurrentPerTag: 2, ratePerTag: 3 } as const;

/** The limit is low enough to be reached all the time. */
export const QUEUE_FILE = JSON.stringify({
  total_storage_limit: "100K",
  queue: [
    { name: PULL, mode: "pull" },
    { name: ORDERED, mode: "pull", flow_control: { ordered: true } },
    {
      name: LIMITED,
      mode: "pull",
      flow_control: {
        max_leased_tasks: FLOW_LIMITS.leasedTasks,
        max_concurrent_per_tag: FLOW_LIMITS.concurrentPerTag,
      },
    },
    { name: PACED, mode: "pull", flow_control: { rate_per_tag: `${FLOW_LIMITS.ratePerTag}/s` } },
    { name: WORKED, mode: "pull" },
    { name: STOPPED, mode: "pull" },
    { name: REPEATED, mode: "pull" },
    { name: KEPT, mode: "pull", keep_finished: "1d" },
    { name: SCHEDULED, mode: "pull" },
    {
      name: RATIONED,
      mode: "pull",
      storage_limit: `${QUOTAS.queueBytes}B`,
      flow_control: { max_tasks_per_tag: QUOTAS.tasksPerTag, storage_limit_per_tag: `${QUOTAS.bytesPerTag}B` },
    },
    { name: WORKFLOW_PULL, mode: "pull" },
    { name: WORKFLOW_PUSH, rate: "500/s", bucket_size: 50, retry_parameters: { max_backoff_seconds: 1 } },
    { name: PUSH, rate: "500/s", bucket_size: 50, retry_parameters: { max_backoff_seconds: 1 } },
  ],
});

/** What an actor knows of the run. */
export interface Role {
  readonly history: History;
  readonly random: SeededRandom;
  /** The addresses of all the servers, this actor's own first. */
  readonly addresses: readonly string[];
  isOver(): boolean;
}

/** The reasons after which nobody knows. A failure with no reason comes from gRPC, and is one of them. */
const UNKNOWN = [undefined, "OUTCOME_UNKNOWN", "DEADLINE_EXCEEDED", "CANCELLED"];

/** Those that a correct server may give here. Any other ends the run. */
const EXPECTED = [
  "TRANSIENT_ERROR",
  "STORAGE_LIMIT_EXCEEDED",
  "QUOTA_EXCEEDED",
  "TASK_ALREADY_EXISTS",
  "TOMBSTONED_TASK",
  "SKIPPED",
  "TASK_LEASE_EXPIRED",
  "TASK_NOT_WAITING",
  "UNKNOWN_TASK",
  "WORKFLOW_FINISHED",
];

export function verdictOf(failure: { readonly reason?: string; readonly message?: string } | undefined): Verdict {
  if (failure === undefined) return "ok";
  if (UNKNOWN.includes(failure.reason)) return "unknown";
  if (EXPECTED.includes(failure.reason as string)) return "refused";
  throw new Error(`a call failed as it never should: ${failure.message}`);
}

/** Rotates the addresses, so that the callers spread over the servers. */
export function startingAt(index: number, addresses: readonly string[]): string[] {
  return addresses.map((_, offset) => addresses[(index + offset) % addresses.length]);
}

/** Names the cases of which a run has had too few for its checks to mean much. */
export function rareCases(coverage: Readonly<Record<string, number>>, least = 5): string[] {
  return Object.entries(coverage).flatMap(([name, count]) => (count < least ? name : []));
}

/** A part of the soak that has queues and a checker of its own. */
export interface Part<PartHistory> {
  readonly history: PartHistory;
  readonly seed: number;
  readonly addresses: readonly string[];
  /** The actors work until this resolves, and leaves every server running. */
  meanwhile(): Promise<void>;
  /** How long they go on after that, if some case has been too rare, and how long their work then gets to end. */
  readonly drainMs: number;
}
