import type { Duration } from "@bufbuild/protobuf/wkt";
import type * as v2 from "../../../gen-google/google/cloud/tasks/v2/queue_pb.js";
import type * as v2beta3 from "../../../gen-google/google/cloud/tasks/v2beta3/queue_pb.js";
import type { HttpTarget as HttpTargetMessage } from "../../../gen-google/google/cloud/tasks/v2beta3/target_pb.js";
import { type QueueMode, type QueueSettings, queueSettings } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { revisedHttpTarget } from "./http-target.js";
import { type Field, givenNumber, type Mask } from "./mask.js";
import { type Routing, readRouting, routingOf } from "./request-fields.js";
import { DEFAULT_RETRY, type GivenRetry, revisedAttempts, revisedBackoff } from "./retry-config.js";

/** The default values and the maximum values that Cloud Tasks uses. */
const DEFAULT_RATE = 500;
const MAX = { rate: 500, burst: 500, concurrency: 5000 } as const;

/** The queue in a request, in a form that all API versions share. */
export interface GivenQueue {
  /** The mode can be chosen only when the queue is created. After that it is ignored. */
  readonly mode: QueueMode | undefined;
  readonly routing: Field<Routing>;
  readonly httpTarget: HttpTargetMessage | undefined;
  readonly rate: Field<number>;
  /** This is `undefined` in v2, where the burst size is output only. */
  readonly burst: Field<number> | undefined;
  readonly concurrency: Field<number>;
  readonly attempts: Field<number>;
  readonly retry: GivenRetry | undefined;
  /** This is `undefined` in v2beta2, which has no such field. */
  readonly logSamplingRatio: Field<number> | undefined;
}

/** The settings of a queue for which a request gives nothing. */
export const NEW_QUEUE: QueueSettings = queueSettings({
  ratePerSecond: DEFAULT_RATE,
  bucketSize: burstFor(DEFAULT_RATE),
  retry: DEFAULT_RETRY,
});

/**
 * Returns the settings after a create or an update. A field that the mask selects and the request leaves out gets its
 * default.
 */
export function revisedSettings(current: QueueSettings | undefined, given: GivenQueue, mask: Mask): QueueSettings {
  const before = current ?? NEW_QUEUE;
  const mode = current?.mode ?? given.mode ?? "push";
  const retry = revisedAttempts(before.retry, given.attempts, mask);
  const ratio = given.logSamplingRatio && givenNumber(given.logSamplingRatio, mask, [0, 1]);
  const logSamplingRatio = (ratio ?? before.logSamplingRatio) || undefined;
  const { acl, flowControl, keepFinishedMs, storageLimitBytes } = before;
  const common = { mode, acl, flowControl, keepFinishedMs, storageLimitBytes, logSamplingRatio };
  // For a pull queue, only the number of attempts can be set. The other fields are output only, so its backoff stays.
  if (mode === "pull") return queueSettings({ ...common, retry });

  const target = revisedTarget(before.target, given.routing, mask);
  const httpTarget = revisedHttpTarget(before.httpTarget, given.httpTarget, mask);
  return queueSettings({
    ...common,
    ...revisedRates(before, given, mask),
    retry: revisedBackoff(retry, given.retry, mask),
    target,
    // In Cloud Tasks a queue has only one of the two, and the routing wins.
    httpTarget: target === null ? httpTarget : undefined,
  });
}

function revisedRates(before: QueueSettings, given: GivenQueue, mask: Mask): Partial<QueueSettings> {
  const rate = givenNumber(given.rate, mask, [0, MAX.rate], before.ratePerSecond);
  const ratePerSecond = rate === undefined ? before.ratePerSecond : rate || DEFAULT_RATE;
  const concurrency = givenNumber(given.concurrency, mask, [0, MAX.concurrency], before.maxConcurrentRequests);
  const burst = given.burst && givenNumber(given.burst, mask, [0, MAX.burst], before.bucketSize);
  const repeatsBurst = given.burst !== undefined && mask.covers(given.burst[0]) && burst === undefined;
  // The server picks the burst size if a request clears it, or sets a new rate without one.
  const keepsBurst = repeatsBurst || (burst === undefined && rate === undefined);
  return {
    ratePerSecond,
    bucketSize: keepsBurst ? before.bucketSize : burst || burstFor(ratePerSecond),
    maxConcurrentRequests: concurrency === undefined ? before.maxConcurrentRequests : concurrency || undefined,
  };
}

/** This formula fits every rate at which the real service has been recorded. */
function burstFor(ratePerSecond: number): number {
  return Math.max(10, Math.floor(ratePerSecond / 5));
}

function revisedTarget(before: string | null, [path, given]: GivenQueue["routing"], mask: Mask): string | null {
  const part = (name: keyof Routing): string =>
    mask.covers(`${path}.${name}`) ? (given?.[name] ?? "") : routingOf(before)[name];
  return readRouting(path, { service: part("service"), version: part("version"), instance: part("instance") });
}

// These functions read the fields of a Queue that two of the three API versions have in common.

export function sharedFields(queue: v2.Queue | v2beta3.Queue): Omit<GivenQueue, "mode" | "routing" | "burst"> {
  const { httpTarget, rateLimits, retryConfig, stackdriverLoggingConfig } = queue;
  return {
    httpTarget,
    rate: ["rate_limits.max_dispatches_per_second", rateLimits?.maxDispatchesPerSecond],
    concurrency: ["rate_limits.max_concurrent_dispatches", rateLimits?.maxConcurrentDispatches],
    attempts: ["retry_config.max_attempts", retryConfig?.maxAttempts],
    retry: retryConfig,
    logSamplingRatio: ["stackdriver_logging_config.sampling_ratio", stackdriverLoggingConfig?.samplingRatio],
  };
}

export function checkNoTtl(queue: { readonly taskTtl?: Duration; readonly tombstoneTtl?: Duration }, mask: Mask): void {
  if (queue.taskTtl && mask.covers("task_ttl")) {
    throw invalidRequest("task_ttl is not supported, as tasks do not expire");
  }
  if (queue.tombstoneTtl && mask.covers("tombstone_ttl")) {
    throw invalidRequest("tombstone_ttl is not supported, as the server has one setting for all queues");
  }
}
