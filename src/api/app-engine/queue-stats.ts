import type { MessageInitShape } from "@bufbuild/protobuf";
import type { FetchQueueStatsResponse_StatsSchema } from "../../../gen/appengine/task_queue_pb.js";
import { ServiceError } from "../../core/errors.js";
import { enforcedRate } from "../../core/queues/queue.js";
import { checkBatchSize } from "../../core/tasks/checks.js";
import { HOUR, SECOND } from "../../core/time.js";
import type { Context } from "../../engine/context.js";
import { getQueue, type QueueReport } from "../../engine/tasks/inspect.js";
import { type Call, queueName } from "../service.js";
import { microsOfMs } from "../time.js";

type Stats = MessageInitShape<typeof FetchQueueStatsResponse_StatsSchema>;

/** Returns the statistics of each queue. As on App Engine, a queue that does not exist has those of an empty one. */
export async function queueStats(context: Context, queues: readonly string[], { itemErrors }: Call): Promise<Stats[]> {
  checkBatchSize("queues", queues.length);
  const reports = new Map<string, QueueReport | undefined>();
  for (const [index, name] of queues.entries()) {
    if (reports.has(name)) continue;
    const denied = itemErrors?.[index];
    const report = denied ? Promise.reject(denied) : getQueue(context, queueName(name));
    reports.set(name, await report.catch(ignoreUnknownQueue));
  }
  return queues.map((name) => statsMessage(reports.get(name)));
}

function ignoreUnknownQueue(error: unknown): undefined {
  if (error instanceof ServiceError && error.reason === "UNKNOWN_QUEUE") return undefined;
  throw error;
}

function statsMessage(report: QueueReport | undefined): Stats {
  const oldestEta = report?.oldestEta ?? undefined;
  return {
    tasks: report?.queue.counts.tasks ?? 0,
    oldestEtaMicros: oldestEta === undefined ? -1n : microsOfMs(oldestEta),
    activity: {
      doneLastMinute: BigInt(report?.doneLastMinute ?? 0),
      doneLastHour: BigInt(report?.doneLastHour ?? 0),
      sampledSeconds: HOUR / SECOND,
      inFlight: report?.queue.counts.leased ?? 0,
      enforcedRate: report ? enforcedRate(report.queue) : 0,
    },
  };
}
