import { type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import type { CronJob } from "../../gen/leasehold/v1/cron_service_pb.js";
import { type GetStorageResponse, type Queue, QueueMode, QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import type { SummarizeWorkflowsResponse } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { isSuccess } from "../core/tasks/task.js";
import { SECOND } from "../core/time.js";
import { type Histogram, type LimitName, type Metrics, PUSH_OUTCOMES, QueueMetrics } from "../engine/metrics.js";

/** The data for one scrape: a snapshot that has only the queues that the caller may read. */
interface Scrape {
  readonly queues: readonly Queue[];
  readonly jobs: readonly CronJob[];
  readonly storage: GetStorageResponse;
  readonly workflows: SummarizeWorkflowsResponse;
  readonly metrics: Metrics;
  readonly now: number;
}

interface Sample {
  readonly value: number;
  readonly labels?: Readonly<Record<string, string | number>>;
  /** Overrides the family's name, for the `_bucket`, `_sum` and `_count` samples of a histogram. */
  readonly metricName?: string;
}

/** A metric in the form that prom-client reads. */
interface Family {
  readonly name: string;
  readonly type: "gauge" | "counter" | "histogram";
  readonly help: string;
  readonly values: readonly Sample[];
}

const NOTHING_YET = new QueueMetrics();

export function familiesOf(scrape: Scrape): Family[] {
  return [
    ...queueFamilies(scrape),
    ...quotaFamilies(scrape),
    pushOutcomes(scrape),
    ...histograms(scrape),
    ...cronFamilies(scrape),
    ...scheduleFamilies(scrape),
    ...workflowFamilies(scrape),
    ...storageFamilies(scrape),
  ];
}

function queueFamilies({ queues, metrics, now }: Scrape): Family[] {
  const gauge = (name: string, help: string, read: (queue: Queue) => number | bigint | undefined): Family => ({
    name: `leasehold_${name}`,
    type: "gauge",
    help,
    values: queues.map((queue) => ({ labels: { queue: queue.name }, value: Number(read(queue) ?? 0) })),
  });
  const counter = (name: string, help: string, read: (counts: QueueMetrics) => number): Family => ({
    ...gauge(name, help, (queue) => read(metrics.find(queue.name) ?? NOTHING_YET)),
    type: "counter",
  });
  const overdueSeconds = ({ stats }: Queue): number => secondsSince(stats?.oldestEta, now);
  return [
    gauge("queue_tasks", "Live tasks: blocked, scheduled, due or leased.", ({ stats }) => stats?.tasks),
    gauge("queue_leased_tasks", "Tasks that a worker holds or that are being sent.", ({ stats }) => stats?.leased),
    gauge("queue_blocked_tasks", "Tasks that wait for others of their workflows.", ({ stats }) => stats?.blocked),
    gauge("queue_retrying_tasks", "Live tasks that have had a failed attempt.", ({ stats }) => stats?.retrying),
    gauge("queue_failed_tasks", "Tasks that have failed for good.", ({ stats }) => stats?.failed),
    gauge(
      "queue_errors_last_minute",
      "Attempts that failed in the last minute, on all servers.",
      ({ stats }) => stats?.errorsLastMinute,
    ),
    gauge("queue_bytes", "The size of the live tasks.", ({ stats }) => stats?.bytes),
    gauge("queue_finished_bytes", "The size of the finished tasks that are kept.", ({ stats }) => stats?.finishedBytes),
    gauge("queue_oldest_due_age_seconds", "How long the oldest due task has been due.", overdueSeconds),
    gauge("queue_running", "1, or 0 if paused or disabled.", ({ state }) => Number(state === QueueState.RUNNING)),
    counter("tasks_enqueued_total", "Tasks added.", ({ enqueued }) => enqueued),
    counter("tasks_completed_total", "Tasks completed by a worker or a handler.", ({ completed }) => completed),
    counter("tasks_cancelled_total", "Live tasks cancelled, replaced or purged.", ({ cancelled }) => cancelled),
    counter("attempts_failed_total", "Attempts that failed, push and pull.", ({ failedAttempts }) => failedAttempts),
    counter("leases_expired_total", "Leases that ran out.", ({ expired }) => expired),
    counter("failed_tasks_dropped_total", "Failed tasks dropped for lack of room.", ({ dropped }) => dropped.failed),
    counter("finished_tasks_dropped_total", "Kept tasks dropped for lack of room.", ({ dropped }) => dropped.finished),
  ];
}

function quotaFamilies({ queues, metrics }: Scrape): Family[] {
  /** A counter is there from 0 for each limit that may refuse the queue's tasks, so that an alert sees the first refusal. */
  const refusals = ({ name: queue, storageLimitBytes, flowControl }: Queue): Sample[] => {
    const counts: Partial<Record<LimitName, number>> = {
      total_storage_limit: 0,
      ...(storageLimitBytes && { storage_limit: 0 }),
      ...(flowControl?.fair && { max_tasks_per_tag: 0, storage_limit_per_tag: 0 }),
      ...metrics.find(queue)?.refused,
    };
    return Object.entries(counts).map(([limit, value]) => ({ labels: { queue, limit }, value }));
  };
  return [
    {
      name: "leasehold_tasks_refused_total",
      type: "counter",
      help: "Tasks that the total storage limit or a quota refused, by limit.",
      values: queues.flatMap(refusals),
    },
    {
      name: "leasehold_queue_storage_limit_bytes",
      type: "gauge",
      help: "The quota on the size of the live tasks, for the queues that have one.",
      values: queues.flatMap(({ name: queue, storageLimitBytes }) =>
        storageLimitBytes ? { labels: { queue }, value: Number(storageLimitBytes) } : [],
      ),
    },
  ];
}

function isPush({ mode }: Queue): boolean {
  return mode === QueueMode.PUSH;
}

function pushOutcomes({ queues, metrics }: Scrape): Family {
  const samples = ({ name: queue }: Queue): Sample[] => {
    const { pushes } = metrics.find(queue) ?? NOTHING_YET;
    return PUSH_OUTCOMES.map((outcome) => ({ labels: { queue, outcome }, value: pushes[outcome] }));
  };
  return {
    name: "leasehold_push_requests_total",
    type: "counter",
    help: "Push requests that have ended, by outcome.",
    values: queues.filter(isPush).flatMap(samples),
  };
}

/** A histogram has many samples, so only the queues that have had a task get any. */
function histograms({ queues, metrics }: Scrape): Family[] {
  const used = queues.filter(({ name, stats }) => metrics.find(name) !== undefined || stats?.tasks);
  const family = (
    name: string,
    help: string,
    of: readonly Queue[],
    read: (all: QueueMetrics) => Histogram,
  ): Family => ({
    name,
    type: "histogram",
    help,
    values: of.flatMap((queue) => histogramSamples(name, queue.name, read(metrics.find(queue.name) ?? NOTHING_YET))),
  });
  return [
    family("leasehold_task_wait_seconds", "How long tasks took from due to leased.", used, (all) => all.waitTimes),
    family("leasehold_task_run_seconds", "How long tasks took from leased to completed.", used, (all) => all.runTimes),
    family(
      "leasehold_push_duration_seconds",
      "How long push requests took.",
      used.filter(isPush),
      (all) => all.pushTimes,
    ),
  ];
}

function histogramSamples(name: string, queue: string, { boundsMs, counts, sumMs }: Histogram): Sample[] {
  let total = 0;
  const buckets = counts.map((count, index): Sample => {
    const boundMs = boundsMs[index];
    total += count;
    return { metricName: `${name}_bucket`, labels: { queue, le: boundMs ? boundMs / SECOND : "+Inf" }, value: total };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels: { queue }, value: sumMs / SECOND },
    { metricName: `${name}_count`, labels: { queue }, value: total },
  ];
}

function cronFamilies({ jobs, now }: Scrape): Family[] {
  /** A job has no sample while `read` has no value for it, because a time of 0 would look like a very old run. */
  const gauge = (name: string, help: string, read: (job: CronJob) => number | undefined): Family => ({
    name: `leasehold_cron_${name}`,
    type: "gauge",
    help,
    values: jobs.flatMap((job) => {
      const value = read(job);
      // Prometheus uses the label `job` itself, for the scrape's job.
      return value === undefined ? [] : [{ labels: { cron_job: job.name }, value }];
    }),
  });
  const seconds = (time: Timestamp | undefined): number | undefined => time && timestampMs(time) / SECOND;
  const succeeded = ({ lastRun }: CronJob): number | undefined => lastRun && Number(isSuccess(lastRun.httpStatus));
  const overdueSeconds = ({ running, nextRun }: CronJob): number => (running ? 0 : secondsSince(nextRun, now));
  return [
    gauge("last_run_timestamp_seconds", "When the last run ended.", ({ lastRun }) => seconds(lastRun?.ended)),
    gauge("last_run_succeeded", "1 if the last run succeeded, or 0 if it failed.", succeeded),
    gauge("last_success_timestamp_seconds", "When the last successful run ended.", (job) => seconds(job.lastSuccess)),
    gauge("overdue_seconds", "How long the next run has been due without being sent.", overdueSeconds),
  ];
}

/** There may be a million schedules, so they are counted by queue. */
function scheduleFamilies({ queues, metrics }: Scrape): Family[] {
  const counter = (name: string, help: string, count: keyof QueueMetrics["scheduleRuns"]): Family => ({
    name: `leasehold_schedule_${name}_total`,
    type: "counter",
    help,
    values: queues.map(({ name: queue }) => ({
      labels: { queue },
      value: (metrics.find(queue) ?? NOTHING_YET).scheduleRuns[count],
    })),
  });
  return [
    counter("runs", "Runs of schedules that enqueued a task.", "enqueued"),
    counter("skips", "Runs of schedules that were skipped.", "skipped"),
    counter("repeated_skips", "Skipped runs that were the third or later in a row.", "skippedAgain"),
    counter("waits", "Runs of schedules that had to wait for room.", "delayed"),
  ];
}

function workflowFamilies({ workflows, metrics, now }: Scrape): Family[] {
  const family = (name: string, help: string, value: number, type: Family["type"] = "gauge"): Family => ({
    name: `leasehold_workflows_${name}`,
    type,
    help,
    values: [{ labels: {}, value }],
  });
  const oldestSeconds = secondsSince(workflows.oldestRunning, now);
  return [
    family("running", "Workflows that have not finished.", workflows.running),
    family("failed", "Failed workflows that are still kept.", workflows.failed),
    family("oldest_running_age_seconds", "How long ago the oldest running workflow was created.", oldestSeconds),
    family("dropped_total", "Workflows dropped for lack of room.", metrics.droppedWorkflows, "counter"),
  ];
}

/** Returns 0 if there is no time, or if it has not come. */
function secondsSince(time: Timestamp | undefined, now: number): number {
  return time === undefined ? 0 : Math.max(0, now - timestampMs(time)) / SECOND;
}

function storageFamilies({ storage }: Scrape): Family[] {
  const gauge = (name: string, help: string, bytes: bigint): Family => ({
    name: `leasehold_storage_${name}_bytes`,
    type: "gauge",
    help,
    values: [{ labels: {}, value: Number(bytes) }],
  });
  return [
    gauge("used", "The size of the live tasks of all queues.", storage.usedBytes),
    gauge("limit", "The total storage limit, past which enqueues are refused.", storage.limitBytes),
    gauge("failed", "The size of all failed tasks.", storage.failedBytes),
    gauge("failed_limit", "The cap on failed tasks, past which some are dropped.", storage.failedLimitBytes),
    gauge("finished", "The size of all finished tasks that are kept.", storage.finishedBytes),
    gauge("finished_limit", "The cap on kept tasks, past which some are dropped.", storage.finishedLimitBytes),
  ];
}
