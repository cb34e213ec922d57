import type { MessageInitShape } from "@bufbuild/protobuf";
import {
  type AddRequest,
  type FetchQueueStatsResponse_StatsSchema,
  TaskQueue,
} from "../../../gen/appengine/task_queue_pb.js";
import { only, type Result, ServiceError, succeeded, toResult } from "../../core/errors.js";
import type { Addresses } from "../../core/push/target.js";
import { enforcedRate } from "../../core/queues/queue.js";
import { checkBatchSize } from "../../core/tasks/checks.js";
import { leaseStamp } from "../../core/tasks/lease.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { isGeneratedName } from "../../core/tasks/task-name.js";
import { HOUR, SECOND } from "../../core/time.js";
import type { Context } from "../../engine/context.js";
import type { LeaseWaiters } from "../../engine/pull/lease-waiters.js";
import { modifyLeases } from "../../engine/pull/modify-leases.js";
import { purgeQueue } from "../../engine/queues/purge.js";
import type { EnqueuedTask, EnqueueRequest } from "../../engine/tasks/admission.js";
import { deleteTasks } from "../../engine/tasks/delete-tasks.js";
import { enqueue } from "../../engine/tasks/enqueue.js";
import { getQueue, type QueueReport } from "../../engine/tasks/inspect.js";
import { type Call, queueName, type ServedService, served } from "../service.js";
import { microsOfMs, msOfSeconds } from "../time.js";
import { readAddRequest, readText } from "./add-request.js";
import type { CallLog } from "./call-log.js";
import { isOverQuota, resultOf } from "./responses.js";

export interface TaskQueueParts {
  readonly context: Context;
  readonly leaseWaiters: LeaseWaiters;
  /** Returns the addresses that are in force, which a reload may change. */
  addresses(): Addresses;
}

/** The SDKs allow a lease of 0 seconds, which the engine does not. */
const SHORTEST_LEASE_MS = 1;

export function taskQueueService({ context, leaseWaiters, addresses }: TaskQueueParts, log: CallLog): ServedService {
  const readAdd = (request: AddRequest, { caller }: Call): EnqueueRequest => ({
    ...readAddRequest(request, addresses()),
    sender: caller,
  });

  return served(TaskQueue, {
    add: async (request, call) => ({ chosenName: chosenName(only(await enqueue(context, [readAdd(request, call)]))) }),

    async bulkAdd({ requests }, call) {
      const items = requests.map(
        (request, index) => call.itemErrors?.[index] ?? toResult(() => readAdd(request, call)),
      );
      const outcomes = await enqueue(context, items);
      for (const [index, { queue }] of requests.entries()) {
        const outcome = outcomes[index];
        if (outcome instanceof ServiceError) log.refusedTask(queueName(queue), outcome);
      }
      // The whole call fails only if it stored nothing, because its error would hide which tasks were added.
      if (outcomes.length > 0 && outcomes.every((outcome) => !succeeded(outcome) && isOverQuota(outcome))) {
        throw outcomes[0];
      }
      return { results: outcomes.map((outcome) => ({ result: resultOf(outcome), chosenName: chosenName(outcome) })) };
    },

    async queryAndOwnTasks(request, { signal }) {
      const tag = readText("tag", request.tag);
      const params = {
        queue: queueName(request.queue),
        maxTasks: Number(request.maxTasks),
        leaseMs: request.leaseSeconds === 0 ? SHORTEST_LEASE_MS : msOfSeconds(request.leaseSeconds),
        tag,
        groupByTag: request.groupByTag && tag === "",
      };
      const { tasks } = await leaseWaiters.lease({ ...params, reservedBytes: 0, waitMs: 0, deletions: [] }, signal);
      return {
        tasks: tasks.map(({ task }) => ({
          name: task.name,
          etaMicros: etaOfLease(task),
          retryCount: task.attempts,
          body: task.payload,
          tag: task.tag === "" ? undefined : Buffer.from(task.tag),
        })),
      };
    },

    async modifyTaskLease({ queue, name, etaMicros, leaseSeconds }) {
      const change = { name, token: Number(etaMicros), leaseMs: msOfSeconds(leaseSeconds), unused: false };
      const { after } = only(await modifyLeases(context, [{ ...change, queue: queueName(queue) }]));
      return { etaMicros: etaOfLease(after) };
    },

    async delete({ queue, names }) {
      const deletions = names.map((name) => ({
        queue: queueName(queue),
        name,
        token: undefined,
        completesIfLeased: true,
      }));
      return { results: (await deleteTasks(context, deletions)).map(resultOf) };
    },

    async purgeQueue({ name }) {
      // The response has no field for the count. It is returned for the log of admin actions.
      return { purged: BigInt(await purgeQueue(context, queueName(name))) } as object;
    },

    fetchQueueStats: async ({ queues }, call) => ({ stats: await queueStats(context, queues, call) }),
  });
}

function chosenName(outcome: Result<EnqueuedTask>): string | undefined {
  return succeeded(outcome) && isGeneratedName(outcome.task.name) ? outcome.task.name : undefined;
}

/** The SDKs have no lease token. They identify a lease by the ETA that they got with it, which is the lease's end. */
function etaOfLease(task: TaskHead): bigint {
  return BigInt(leaseStamp(task) as number);
}

type Stats = MessageInitShape<typeof FetchQueueStatsResponse_StatsSchema>;

/** Returns the statistics of each queue. As on App Engine, a queue that does not exist has those of an empty one. */
async function queueStats(context: Context, queues: readonly string[], { itemErrors }: Call): Promise<Stats[]> {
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
      enforcedRate: report ? enforcedRate(report.queue, report.backoff?.pace) : 0,
    },
  };
}
