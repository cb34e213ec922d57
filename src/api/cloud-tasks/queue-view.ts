import { Queue_State } from "../../../gen-google/google/cloud/tasks/v2/queue_pb.js";
import type { HttpTarget } from "../../../gen-google/google/cloud/tasks/v2beta3/target_pb.js";
import { enforcedRate, type QueueState, stateOfQueue } from "../../core/queues/queue.js";
import type { QueueReport } from "../../engine/tasks/inspect.js";
import { type WireTime, wireTime } from "../time.js";
import { httpTargetMessage } from "./http-target.js";
import { queueResource } from "./names.js";
import { type RoutingView, routingView } from "./request-fields.js";
import { type RetryView, retryView } from "./retry-config.js";

const STATES: Readonly<Record<QueueState, Queue_State>> = {
  running: Queue_State.RUNNING,
  paused: Queue_State.PAUSED,
  disabled: Queue_State.DISABLED,
};

interface StatsView {
  readonly tasksCount: bigint;
  readonly oldestEstimatedArrivalTime: WireTime | undefined;
  readonly executedLastMinuteCount: bigint;
  readonly concurrentDispatchesCount: bigint;
  readonly effectiveExecutionRate: number;
}

/** A queue for a response, in a form that all API versions share. */
export interface QueueView {
  readonly common: { name: string; state: Queue_State; purgeTime: WireTime | undefined };
  readonly routing: RoutingView | undefined;
  readonly httpTarget: HttpTarget | undefined;
  /** `undefined` for a pull queue. */
  readonly limits:
    | { maxDispatchesPerSecond: number; maxBurstSize: number; maxConcurrentDispatches: number }
    | undefined;
  readonly retry: RetryView;
  readonly logging: { samplingRatio: number } | undefined;
  readonly stats: StatsView;
}

export function queueView(location: string, report: QueueReport, appHostname: string | undefined): QueueView {
  const { queue } = report;
  const { mode, ratePerSecond, bucketSize, maxConcurrentRequests, target, httpTarget, logSamplingRatio } =
    queue.settings;
  const retry = retryView(queue.settings.retry);
  const limits = {
    maxDispatchesPerSecond: ratePerSecond,
    maxBurstSize: bucketSize,
    maxConcurrentDispatches: maxConcurrentRequests,
  };
  return {
    common: {
      name: queueResource({ location, queue: queue.name }),
      state: STATES[stateOfQueue(queue)],
      purgeTime: wireTime(queue.purgedAt),
    },
    routing: target === null ? undefined : routingView(target, appHostname),
    httpTarget: httpTarget && httpTargetMessage(httpTarget),
    limits: mode === "pull" ? undefined : limits,
    retry: mode === "pull" ? { maxAttempts: retry.maxAttempts } : retry,
    logging: logSamplingRatio === undefined ? undefined : { samplingRatio: logSamplingRatio },
    stats: statsView(report),
  };
}

function statsView({ queue, oldestEta, doneLastMinute, backoff }: QueueReport): StatsView {
  return {
    tasksCount: BigInt(queue.counts.tasks),
    oldestEstimatedArrivalTime: wireTime(oldestEta),
    executedLastMinuteCount: BigInt(doneLastMinute),
    concurrentDispatchesCount: BigInt(queue.counts.leased),
    effectiveExecutionRate: enforcedRate(queue, backoff?.pace),
  };
}
