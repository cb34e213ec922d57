import { create } from "@bufbuild/protobuf";
import { type Queue as QueueMessage, QueueMode, QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { type Task as TaskMessage, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import * as pb from "../../gen/leasehold/v1/task_service_pb.js";
import * as is from "./arguments.js";
import { failTasks, rescheduleTask } from "./attempt-endings.js";
import { enqueueAll, enqueueRequest } from "./enqueue.js";
import { type LeaseholdError, resultOrThrow, resultsOrThrow } from "./error.js";
import {
  leasedTaskOf,
  queueInfoOf,
  queueSummaryOf,
  summaryOf,
  summaryWithPreviewOf,
  tagListOf,
  taskOf,
} from "./responses.js";
import * as check from "./shapes.js";
import { retryMessage, type SpecDefaults } from "./task-spec.js";
import { durationOf } from "./time.js";
import { DELETE, ENQUEUE, FINISH, MODIFY_LEASE } from "./transport/batch-calls.js";
import { type CallRules, NOT_REPEATABLE, READ_ONLY, REPEATABLE } from "./transport/call.js";
import type { LeaseCalls } from "./transport/lease-calls.js";
import type { Transport } from "./transport/transport.js";
import type * as t from "./types.js";
import type { WorkerQueue } from "./worker/context.js";
import { handBack } from "./worker/handed-back.js";
import { batchSettings, workSettings } from "./worker/settings.js";
import type { BatchHandler, TaskHandler, WorkBatchesOptions, Worker, WorkOptions } from "./worker/types.js";
import { PollingWorker } from "./worker/worker.js";

/** The parts of a client that all its `Queue` objects share. */
export interface ClientContext {
  readonly transport: Transport;
  readonly defaults: SpecDefaults;
  /** The running workers. The client stops them when it closes. */
  readonly workers: Set<Worker>;
}

const TASKS = pb.TaskService.method;
const QUEUES = QueueService.method;

/** For a call that an older server would refuse. */
const NEW_CALL = { feature: "failure_handling" } as const satisfies Partial<CallRules>;
/** For a call with a field that an older server would ignore. */
const NEW_FIELD = { ...NEW_CALL, alwaysAsks: true } as const satisfies Partial<CallRules>;
const FLOW_CONTROL = { feature: "flow_control" } as const satisfies Partial<CallRules>;

/**
 * One queue of a server. Calls made in the same turn of the event loop are sent together, but each succeeds or fails by
 * itself. A call on many tasks tries them all, and throws if any failed: the error's `results` says which.
 */
export class Queue<Json = unknown> {
  readonly name: string;
  readonly #context: ClientContext;
  readonly #transport: Transport;

  /** @internal Use `client.queue(name)`. */
  constructor(name: string, context: ClientContext) {
    this.name = name;
    this.#context = context;
    this.#transport = context.transport;
  }

  /** Adds a task to the queue, and resolves once the task is on disk. */
  async enqueue(spec: t.TaskSpec<Json> = {}, options: t.CallOptions = {}): Promise<t.EnqueuedTask> {
    is.callOptions(options, "options");
    const request = enqueueRequest(this.name, spec, "spec", this.#context.defaults);
    return resultOrThrow(await this.#transport.batch(ENQUEUE, [request], options));
  }

  async enqueueAll(specs: readonly t.TaskSpec<Json>[], options: t.EnqueueAllOptions = {}): Promise<t.EnqueuedTask[]> {
    is.array(specs, "specs");
    const requests = Array.from(specs, (spec, index) =>
      enqueueRequest(this.name, spec, `specs[${index}]`, this.#context.defaults),
    );
    return enqueueAll(this.#transport, requests, options);
  }

  /** Leases due tasks. Resolves with an empty list if no task became due within `waitSeconds`. */
  async leaseTasks(options: t.LeaseOptions = {}): Promise<t.LeasedTask<Json>[]> {
    check.lease(options, "options");
    return this.#lease(options);
  }

  /** Makes the lease end `seconds` from now, and resolves with that time. 0 releases the task. */
  async modifyLease(task: t.Lease, seconds: number, options: t.ModifyLeaseOptions = {}): Promise<Date> {
    check.heldLease(task, "task");
    return resultOrThrow(await this.#modify([task], seconds, options));
  }

  async modifyLeases(tasks: readonly t.Lease[], seconds: number, options: t.ModifyLeaseOptions = {}): Promise<Date[]> {
    is.listOf(check.heldLease)(tasks, "tasks");
    return resultsOrThrow(await this.#modify(tasks, seconds, options));
  }

  async deleteTask(task: t.TaskOrName, options: t.CallOptions = {}): Promise<void> {
    check.taskOrName(task, "task");
    resultOrThrow(await this.#delete(DELETE, [task], options));
  }

  async deleteTasks(tasks: readonly t.TaskOrName[], options: t.CallOptions = {}): Promise<void> {
    is.listOf(check.taskOrName)(tasks, "tasks");
    resultsOrThrow(await this.#delete(DELETE, tasks, options));
  }

  /**
   * Ends a lease as a failed attempt. The task is retried after a backoff, or fails for good if it has no retries left.
   * A worker's handler may call this for a task that it was given, and the worker then leaves that task alone.
   */
  async failTask(task: t.Lease, options: t.FailTaskOptions = {}): Promise<t.FailTaskResult> {
    check.heldLease(task, "task");
    return resultOrThrow(await this.#fail([task], options));
  }

  async failTasks(tasks: readonly t.Lease[], options: t.FailTaskOptions = {}): Promise<t.FailTaskResult[]> {
    is.listOf(check.heldLease)(tasks, "tasks");
    return resultsOrThrow(await this.#fail(tasks, options));
  }

  /**
   * Changes when a task is due, and resolves with that time. A name must be that of a scheduled or due task. A leased
   * task has its lease ended, with no attempt counted. A worker's handler may call this as it may `failTask`.
   */
  async rescheduleTask(task: t.TaskOrName, options: t.RescheduleOptions = {}): Promise<Date> {
    check.taskOrName(task, "task");
    check.reschedule(options, "options");
    const key = keyOf(task);
    return resultOrThrow(
      await handBack([key], Promise.all([rescheduleTask(this.#transport, this.name, key, options)])),
    );
  }

  /** Runs `handler` on each task of a pull queue, until the worker is stopped or the client closed. */
  work(handler: TaskHandler<Json>, options: WorkOptions = {}): Worker {
    is.callback(handler, "handler");
    const handleOne: BatchHandler = ([task], signal) => handler(task as t.LeasedTask<Json>, signal);
    return new PollingWorker(this.#workerQueue(), handleOne, workSettings(options), this.#context.workers);
  }

  /** Works like `work`, but passes due tasks with the same tag together. It does not wait for a batch to fill. */
  workBatches(handler: BatchHandler<Json>, options: WorkBatchesOptions = {}): Worker {
    is.callback(handler, "handler");
    return new PollingWorker(
      this.#workerQueue(),
      handler as BatchHandler,
      batchSettings(options),
      this.#context.workers,
    );
  }

  async getTask(name: string, options: t.CallOptions = {}): Promise<t.Task<Json>> {
    is.text(name, "name");
    is.callOptions(options, "options");
    const { task } = await this.#transport.unary(TASKS.getTask, { queue: this.name, name }, READ_ONLY, options);
    return taskOf(task as TaskMessage);
  }

  /** Returns one page of tasks, without their payloads. */
  async listTasks(options: t.ListTasksOptions = {}): Promise<t.TaskPage> {
    check.listTasks(options, "options");
    const { tag, pageSize, pageToken, newestFirst, payloadPreviews } = options;
    const state = options.state && TaskState[options.state.toUpperCase() as Uppercase<t.TaskState>];
    const request = { queue: this.name, state, tag, pageSize, pageToken, newestFirst, payloadPreviews };
    const rules = newestFirst || payloadPreviews ? { ...READ_ONLY, ...NEW_FIELD } : READ_ONLY;
    const { tasks, nextPageToken } = await this.#transport.unary(TASKS.listTasks, request, rules, options);
    return { tasks: tasks.map(payloadPreviews ? summaryWithPreviewOf : summaryOf), nextPageToken };
  }

  /** Counts the tasks by state, and lists their commonest errors. */
  async summarizeTasks(options: t.SummarizeOptions = {}): Promise<t.QueueSummary> {
    check.withTag(options, "options");
    const request = { queue: this.name, tag: options.tag };
    const rules = { ...READ_ONLY, ...NEW_CALL };
    return queueSummaryOf(await this.#transport.unary(TASKS.summarizeTasks, request, rules, options));
  }

  /** Lists the tags of a fair queue that have the most tasks. A queue that is not fair lists none. */
  async listTags(options: t.ListTagsOptions = {}): Promise<t.TagList> {
    check.listTags(options, "options");
    const request = { queue: this.name, limit: options.limit };
    return tagListOf(await this.#transport.unary(TASKS.listTags, request, { ...READ_ONLY, ...FLOW_CONTROL }, options));
  }

  /** Sends a push task now, ignoring its ETA, a pause and the queue's rate. Does not wait for the handler. */
  async runTask(name: string, options: t.CallOptions = {}): Promise<void> {
    is.text(name, "name");
    is.callOptions(options, "options");
    await this.#transport.unary(TASKS.runTask, { queue: this.name, name }, NOT_REPEATABLE, options);
  }

  /**
   * Makes failed tasks due again, and resolves with their number. `which` is a list of names, or `{ tag }`. If it is
   * left out, all the failed tasks are retried.
   */
  async retryFailedTasks(
    which: readonly string[] | t.FailedTasksOptions = {},
    options: t.CallOptions = {},
  ): Promise<number> {
    const isList = typeof which !== "object" || which === null || Symbol.iterator in which;
    if (isList) is.listOf(is.text)(which, "names");
    else check.withTag(which, "filter");
    is.callOptions(options, "options");
    const names = isList ? [...which] : undefined;
    // An empty list is not sent, because the server would read it as "all failed tasks".
    if (names?.length === 0) return 0;
    const filter: t.FailedTasksOptions = isList ? {} : which;
    const request = { queue: this.name, names, tag: filter.tag };
    const rules = filter.tag === undefined ? NOT_REPEATABLE : { ...NOT_REPEATABLE, ...NEW_FIELD };
    return (await this.#transport.unary(TASKS.retryFailedTasks, request, rules, { ...filter, ...options })).retried;
  }

  /** Removes the failed tasks of one tag, or all of them. Resolves with their number. */
  async deleteFailedTasks(options: t.FailedTasksOptions = {}): Promise<number> {
    check.withTag(options, "options");
    const request = { queue: this.name, tag: options.tag };
    const rules = { ...NOT_REPEATABLE, ...NEW_CALL };
    return (await this.#transport.unary(TASKS.deleteFailedTasks, request, rules, options)).deleted;
  }

  /** Returns the queue's settings, state and statistics. */
  get(options: t.CallOptions = {}): Promise<t.QueueInfo> {
    return this.#queueInfoCall("getQueue", options);
  }

  /** Creates the queue, or replaces all its settings except an `acl` or a `flowControl` that is left out. */
  async put(settings: t.QueueSettings = {}, options: t.ForceOptions = {}): Promise<t.QueueInfo> {
    check.queueSettings(settings, "settings");
    check.force(options, "options");
    const { mode, retry, acl } = settings;
    const queue = {
      ...settings,
      name: this.name,
      mode: mode === "pull" ? QueueMode.PULL : QueueMode.PUSH,
      retry: retry && retryMessage(retry),
      acl: acl && { userEmails: acl.userEmails?.slice(), writerEmails: acl.writerEmails?.slice() },
    };
    const rules = putRules(settings);
    const response = await this.#transport.unary(QUEUES.putQueue, { queue, force: options.force }, rules, options);
    return queueInfoOf(response.queue as QueueMessage);
  }

  pause(options: t.CallOptions = {}): Promise<t.QueueInfo> {
    return this.#queueInfoCall("pauseQueue", options);
  }

  resume(options: t.CallOptions = {}): Promise<t.QueueInfo> {
    return this.#queueInfoCall("resumeQueue", options);
  }

  /** Removes every task, and resolves with the number removed. */
  async purge(options: t.CallOptions = {}): Promise<number> {
    is.callOptions(options, "options");
    return Number(
      (await this.#transport.unary(QUEUES.purgeQueue, { name: this.name }, NOT_REPEATABLE, options)).purged,
    );
  }

  /** Removes the queue itself, with its tasks. */
  async deleteQueue(options: t.CallOptions = {}): Promise<void> {
    is.callOptions(options, "options");
    await this.#transport.unary(QUEUES.deleteQueue, { name: this.name }, NOT_REPEATABLE, options);
  }

  async #queueInfoCall(rpc: "getQueue" | "pauseQueue" | "resumeQueue", options: t.CallOptions): Promise<t.QueueInfo> {
    is.callOptions(options, "options");
    // The three RPCs have requests and responses of the same shape.
    const method = QUEUES[rpc] as typeof QUEUES.getQueue;
    const rules = rpc === "getQueue" ? READ_ONLY : REPEATABLE;
    const { queue } = await this.#transport.unary(method, { name: this.name }, rules, options);
    return queueInfoOf(queue as QueueMessage);
  }

  #workerQueue(): WorkerQueue {
    const leaseCalls = this.#transport.newLeaseCalls("worker");
    return {
      name: this.name,
      leaseTasks: (options) => this.#lease(options, leaseCalls),
      settleLeaseCalls: () => leaseCalls.settle(),
      modifyLeases: (tasks, seconds, options) => this.modifyLeases(tasks, seconds, options),
      announceStart: async (task, seconds) => resultOrThrow(await this.#modify([task], seconds, {}, true)),
      deleteTasks: async (tasks) => void resultsOrThrow(await this.#delete(FINISH, tasks, {})),
      failTasks: (tasks, options) =>
        failTasks(this.#transport, this.name, tasks, options).catch((error) => tasks.map(() => error)),
      rescheduleTask: (task, options) => rescheduleTask(this.#transport, this.name, task, options),
    };
  }

  async #lease(options: t.LeaseOptions, leaseCalls?: LeaseCalls): Promise<t.LeasedTask[]> {
    const { maxTasks = 1, leaseSeconds = 60, waitSeconds = 0, tag = "", groupByTag = false } = options;
    const params = { queue: this.name, maxTasks, leaseSeconds, waitSeconds, tag, groupByTag };
    return (await this.#transport.lease(params, options, leaseCalls)).map((task) => leasedTaskOf(this.name, task));
  }

  #modify(
    tasks: readonly t.Lease[],
    seconds: number,
    options: t.ModifyLeaseOptions,
    start = false,
  ): Promise<(Date | LeaseholdError)[]> {
    is.amount(seconds, "seconds");
    check.modifyLease(options, "options");
    const change = { queue: this.name, leaseDuration: durationOf(seconds), unused: options.unused, start };
    const requests = tasks.map(({ name, leaseToken }) =>
      create(pb.ModifyLeaseRequestSchema, { ...change, name, leaseToken }),
    );
    return this.#transport.batch(MODIFY_LEASE, requests, options);
  }

  #fail(tasks: readonly t.Lease[], options: t.FailTaskOptions): Promise<(t.FailTaskResult | LeaseholdError)[]> {
    check.failTask(options, "options");
    return handBack(tasks, failTasks(this.#transport, this.name, tasks, options));
  }

  #delete(rpc: typeof DELETE, tasks: readonly t.TaskOrName[], options: t.CallOptions): Promise<unknown[]> {
    is.callOptions(options, "options");
    const requests = tasks.map((task) => {
      const { name, leaseToken } = keyOf(task);
      return create(pb.DeleteTaskRequestSchema, { queue: this.name, name, leaseToken });
    });
    return this.#transport.batch(rpc, requests, options);
  }
}

function putRules({ mode, retry, flowControl }: t.QueueSettings): CallRules {
  if (flowControl !== undefined) return { ...REPEATABLE, ...NEW_FIELD, ...FLOW_CONTROL };
  const hasBackoff = (retry?.minBackoffSeconds ?? retry?.maxBackoffSeconds ?? retry?.maxDoublings) !== undefined;
  return mode === "pull" && hasBackoff ? { ...REPEATABLE, ...NEW_CALL } : REPEATABLE;
}

function keyOf(task: t.TaskOrName): Exclude<t.TaskOrName, string> {
  return typeof task === "string" ? { name: task } : task;
}
