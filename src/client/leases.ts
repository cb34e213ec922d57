import { setTimeout as sleep } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import * as pb from "../../gen/leasehold/v1/task_service_pb.js";
import type { SendContext } from "./enqueue.js";
import { detailOf, hasReason, type LeaseholdError } from "./error.js";
import { DELETE, FAIL, FINISH, MODIFY_LEASE } from "./lease-rpcs.js";
import { LeasedTask, type ProgressListener } from "./responses.js";
import { type EncodedResult, encodeProgress } from "./results.js";
import { errorText } from "./thrown.js";
import { durationOf, jitteredBackoffMs, MS_PER_SECOND, optionalDateOf } from "./time.js";
import { type CallRules, NOT_REPEATABLE } from "./transport/call.js";
import type { LeaseCalls } from "./transport/lease-calls.js";
import type { Transport } from "./transport/transport.js";
import type * as t from "./types.js";
import { WorkflowHandle } from "./workflows/workflow.js";

const OVERLOAD = { resends: 7, firstPauseMs: 100, longestPauseMs: 2000 } as const;
const NO_BYTES = new Uint8Array();
const RESCHEDULE_LEASED: CallRules = { repeatable: true, doneOnRepeat: "TASK_LEASE_EXPIRED" };

/** A task's name, with the token of its lease if the caller holds one. */
export type TaskKey = Exclude<t.TaskOrName, string>;

/** A result or an error for each task of a call. */
type Results<T> = Promise<(T | LeaseholdError)[]>;

type Deleted = Awaited<Results<void>>[number];

/**
 * The calls that take, change and end the leases of one queue, for a `Queue` or for one worker. Their arguments have
 * been checked.
 */
export class Leases {
  readonly queue: string;
  readonly #context: SendContext;
  readonly #transport: Transport;
  /** Only a worker has polls of its own. */
  readonly #polls: LeaseCalls | undefined;
  readonly #onProgress: ProgressListener | undefined;

  /** A worker gives `worker`, and no other caller does. */
  constructor(context: SendContext, queue: string, worker?: { readonly onProgress: ProgressListener }) {
    this.queue = queue;
    this.#context = context;
    this.#transport = context.transport;
    this.#polls = worker && context.transport.newWorkerPolls();
    this.#onProgress = worker?.onProgress;
  }

  get addresses(): readonly string[] {
    return this.#transport.addresses;
  }

  get openPolls(): number {
    return this.#polls?.requestsInFlight ?? 0;
  }

  async lease(options: t.LeaseOptions, extraTasks = 0): Promise<t.LeasedTask[]> {
    const { maxTasks = 1, leaseSeconds = 60, waitSeconds = 0, tag = "", groupByTag = false } = options;
    const params = { queue: this.queue, maxTasks, extraTasks, leaseSeconds, waitSeconds, tag, groupByTag };
    const tasks = await this.#transport.lease(params, options, this.#polls);
    return tasks.map((task) => {
      const workflow = task.workflow === "" ? undefined : new WorkflowHandle(task.workflow, this.#context);
      return new LeasedTask(this.queue, task, workflow, this.#onProgress);
    });
  }

  /** Works like `LeaseCalls.settle`, for the polls of a worker. */
  async settlePolls(): Promise<boolean> {
    return this.#polls?.settle() ?? true;
  }

  /** `start` tells the server that the handler of a task that must run alone is about to start. */
  modify(tasks: readonly t.Lease[], seconds: number, options: t.ModifyLeaseOptions = {}, start = false): Results<Date> {
    const progress = options.progress === undefined ? undefined : encodeProgress(options.progress);
    const change = { queue: this.queue, leaseDuration: durationOf(seconds), unused: options.unused, start, progress };
    const requests = tasks.map(({ name, leaseToken }) =>
      create(pb.ModifyLeaseRequestSchema, { ...change, name, leaseToken }),
    );
    return this.#transport.batch(MODIFY_LEASE, requests, options);
  }

  /** `results` is in the order of `tasks`. */
  delete(tasks: readonly TaskKey[], options: t.CallOptions, results?: readonly EncodedResult[]): Results<void> {
    // Every task passes here, and a complete message is much cheaper than `create`.
    const requests = tasks.map(({ name, leaseToken }, index): pb.DeleteTaskRequest => {
      const { result = NO_BYTES, resultError = "" } = results?.[index] ?? {};
      return { $typeName: "leasehold.v1.DeleteTaskRequest", queue: this.queue, name, leaseToken, result, resultError };
    });
    const rpc = this.#polls ? FINISH : DELETE;
    const call = this.#transport.batch(rpc, requests, options);
    if (results === undefined) return call;
    const send = async (request: pb.DeleteTaskRequest): Promise<Deleted> =>
      (await this.#transport.batch(rpc, [request], options))[0];
    return call.then((responses) =>
      Promise.all(requests.map((request, index) => resendIfRefused(request, responses[index], send))),
    );
  }

  fail(tasks: readonly t.Lease[], options: t.FailTaskOptions): Results<t.FailTaskResult> {
    const failure = {
      queue: this.queue,
      error: options.error === undefined ? undefined : errorText(options.error),
      retryAfter: durationOf(options.retryAfterSeconds),
      permanent: options.permanent,
    };
    const requests = tasks.map(({ name, leaseToken }) =>
      create(pb.FailTaskRequestSchema, { ...failure, name, leaseToken }),
    );
    return this.#transport.batch(FAIL, requests, options);
  }

  async reschedule({ name, leaseToken }: TaskKey, options: t.RescheduleOptions): Promise<Date> {
    const { eta, countdownSeconds } = options;
    const when = { eta: eta && timestampFromDate(eta), countdown: durationOf(countdownSeconds) };
    const request = { queue: this.queue, name, leaseToken, ...when };
    // If the response is lost, the time that was asked for is all that the client knows.
    const requestedEta = eta ?? new Date(Date.now() + (countdownSeconds ?? 0) * MS_PER_SECOND);
    const rules = leaseToken === undefined ? NOT_REPEATABLE : RESCHEDULE_LEASED;
    const response = await this.#transport.unary(pb.TaskService.method.rescheduleTask, request, rules, options);
    return optionalDateOf(response.eta) ?? requestedEta;
  }
}

/**
 * A proxy or a busy server may refuse a request for its size, and a result must not stop its task from completing. So
 * the delete goes again without its result, but only after a busy server has had a few seconds to make room.
 */
async function resendIfRefused(
  request: pb.DeleteTaskRequest,
  firstResponse: Deleted,
  send: (request: pb.DeleteTaskRequest) => Promise<Deleted>,
): Promise<Deleted> {
  let response = firstResponse;
  for (let refusals = 1; refusals <= OVERLOAD.resends && hasReason(response, "OVERLOADED"); refusals++) {
    await sleep(jitteredBackoffMs(refusals, OVERLOAD.firstPauseMs, OVERLOAD.longestPauseMs));
    response = await send(request);
  }
  if (!hasReason(response, "TASK_TOO_LARGE", "OVERLOADED") || request.result.length === 0) return response;
  return send({ ...request, result: NO_BYTES, resultError: `the result could not be sent: ${detailOf(response)}` });
}
