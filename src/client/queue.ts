import { type TaskSpec as SpecMessage, type Task as TaskMessage, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import * as is from "./arguments.js";
import { enqueueAll, enqueueRequest, sendTasks } from "./enqueue.js";
import { clientError, resultOrThrow, resultsOrThrow } from "./error.js";
import { Leases, type TaskKey } from "./leases.js";
import { QueueAdmin } from "./queue-admin.js";
import { queueSummaryOf, tagListOf } from "./queue-responses.js";
import { summaryOf, summaryWithPreviewOf, taskOf } from "./responses.js";
import { encodeResult } from "./results.js";
import { deleteSchedule, getSchedule, listSchedules, putSchedule, runSchedule } from "./schedules.js";
import * as check from "./shapes.js";
import { durationOf } from "./time.js";
import { NOT_REPEATABLE, READ_ONLY } from "./transport/call.js";
import type { Transport } from "./transport/transport.js";
import type * as t from "./types.js";
import { waitForTask } from "./waiting.js";
import { afterProgress, handBack } from "./worker/handled-tasks.js";
import { batchSettings, workSettings } from "./worker/settings.js";
import type { BatchHandler, TaskHandler, WorkBatchesOptions, Worker, WorkOptions } from "./worker/types.js";
import { handlerOfOne, startWorker, type WorkerClient } from "./worker/worker.js";

const TASKS = TaskService.method;

/** How long `run` keeps a task, unless the spec says otherwise. */
const RUN_KEEP_SECONDS = 3600;

/**
 * One queue of a server. Calls made in the same turn of the event loop are sent together, but each succeeds or fails by
 * itself. A call on many tasks tries them all, and throws if any failed: the error's `results` says which.
 */
export class Queue<Json = unknown, Result = unknown> extends QueueAdmin {
  readonly #context: WorkerClient;
  readonly #transport: Transport;
  readonly #leases: Leases;

  /** @internal Use `client.queue(name)`. */
  constructor(name: string, context: WorkerClient) {
    super(name, context.transport);
    this.#context = context;
    this.#transport = context.transport;
    this.#leases = new Leases(context, name);
  }

  /** Adds a task to the queue, and resolves once the task is on disk. */
  async enqueue(spec: t.TaskSpec<Json> = {}, options: t.CallOptions = {}): Promise<t.EnqueuedTask> {
    is.callOptions(options, "options");
    const request = enqueueRequest(this.name, spec, "spec", this.#context.defaults);
    return resultOrThrow(await sendTasks(this.#transport, [request], options));
  }

  async enqueueAll(specs: readonly t.TaskSpec<Json>[], options: t.EnqueueAllOptions = {}): Promise<t.EnqueuedTask[]> {
    is.array(specs, "specs");
    const requests = Array.from(specs, (spec, index) =>
      enqueueRequest(this.name, spec, `specs[${index}]`, this.#context.defaults),
    );
    return enqueueAll(this.#transport, requests, options);
  }

  /**
   * Enqueues a task, and waits for it as `wait` does. The task is kept for an hour, unless the spec has a `keepSeconds`.
   * An error has a `taskName` if the task was enqueued.
   */
  async run(spec: t.TaskSpec<Json> = {}, options: t.WaitOptions = {}): Promise<t.TaskResult<Result>> {
    const startedAt = performance.now();
    check.wait(options, "options");
    const request = enqueueRequest(this.name, spec, "spec", this.#context.defaults);
    if (spec.keepSeconds === 0)
      throw clientError("TASK_NOT_KEPT", "spec.keepSeconds must be above 0 to wait for a task");
    (request.task as SpecMessage).keep ??= durationOf(RUN_KEEP_SECONDS);
    const { name } = resultOrThrow(await sendTasks(this.#transport, [request], options));
    return waitForTask(this.#transport, { queue: this.name, name }, options, startedAt);
  }

  /**
   * Resolves with the result of a kept task once it has completed, even if that was before the call or the server
   * restarts meanwhile. Otherwise rejects with `TASK_FAILED`, `TASK_CANCELLED`, `TASK_SKIPPED`, `RESULT_LOST` or
   * `DEADLINE_EXCEEDED`.
   */
  async wait(name: string, options: t.WaitOptions = {}): Promise<t.TaskResult<Result>> {
    is.text(name, "name");
    check.wait(options, "options");
    return waitForTask(this.#transport, { queue: this.name, name }, options, performance.now());
  }

  /** Ends a live task at once. If a worker is running it, the handler's signal is aborted within about 2 seconds. */
  async cancelTask(name: string, options: t.CallOptions = {}): Promise<void> {
    is.text(name, "name");
    is.callOptions(options, "options");
    await this.#transport.unary(TASKS.cancelTask, { queue: this.name, name }, NOT_REPEATABLE, options);
  }

  /** Cancels the live tasks of one tag, and resolves with their number. */
  async cancelTasks(options: t.CancelTasksOptions): Promise<number> {
    check.withTag(options, "options");
    is.text(options.tag, "options.tag");
    const request = { queue: this.name, tag: options.tag };
    return (await this.#transport.unary(TASKS.cancelTasks, request, NOT_REPEATABLE, options)).cancelled;
  }

  /** Leases due tasks. Resolves with an empty list if no task became due within `waitSeconds`. */
  async leaseTasks(options: t.LeaseOptions = {}): Promise<t.LeasedTask<Json>[]> {
    check.lease(options, "options");
    return this.#leases.lease(options);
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

  /** Completes a leased task. Given only a name, it cancels a live task or removes a failed one. */
  async deleteTask(task: t.TaskOrName, options: t.DeleteTaskOptions<Result> = {}): Promise<void> {
    check.taskOrName(task, "task");
    check.deleteTask(options, "options");
    const keys = [keyOf(task)];
    const results = options.result === undefined ? undefined : [encodeResult(options.result)];
    resultOrThrow(await handBack(keys, () => this.#leases.delete(keys, options, results)));
  }

  async deleteTasks(tasks: readonly t.TaskOrName[], options: t.CallOptions = {}): Promise<void> {
    is.listOf(check.taskOrName)(tasks, "tasks");
    is.callOptions(options, "options");
    const keys = tasks.map(keyOf);
    resultsOrThrow(await handBack(keys, () => this.#leases.delete(keys, options)));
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
    return resultOrThrow(await handBack([key], () => Promise.all([this.#leases.reschedule(key, options)])));
  }

  /** Runs `handler` on each task of a pull queue, until the worker is stopped or the client closed. */
  work(handler: TaskHandler<Json, Result>, options: WorkOptions = {}): Worker {
    is.callback(handler, "handler");
    return startWorker(this.#context, [[this.name, handlerOfOne(handler)]], workSettings(options));
  }

  /** Works like `work`, but passes due tasks with the same tag together. It does not wait for a batch to fill. */
  workBatches(handler: BatchHandler<Json, Result>, options: WorkBatchesOptions = {}): Worker {
    is.callback(handler, "handler");
    return startWorker(this.#context, [[this.name, handler as BatchHandler]], batchSettings(options));
  }

  async getTask(name: string, options: t.CallOptions = {}): Promise<t.Task<Json, Result>> {
    is.text(name, "name");
    is.callOptions(options, "options");
    const { task } = await this.#transport.unary(TASKS.getTask, { queue: this.name, name }, READ_ONLY, options);
    return taskOf(task as TaskMessage) as t.Task<Json, Result>;
  }

  /** Returns one page of tasks, without their payloads. */
  async listTasks(options: t.ListTasksOptions = {}): Promise<t.TaskPage> {
    check.listTasks(options, "options");
    const { tag, pageSize, pageToken, newestFirst, payloadPreviews } = options;
    const state = options.state && TaskState[options.state.toUpperCase() as Uppercase<t.TaskState>];
    const request = { queue: this.name, state, tag, pageSize, pageToken, newestFirst, payloadPreviews };
    const { tasks, nextPageToken } = await this.#transport.unary(TASKS.listTasks, request, READ_ONLY, options);
    return { tasks: tasks.map(payloadPreviews ? summaryWithPreviewOf : summaryOf), nextPageToken };
  }

  /** Counts the tasks by state, and lists their commonest errors. */
  async summarizeTasks(options: t.SummarizeOptions = {}): Promise<t.QueueSummary> {
    check.withTag(options, "options");
    const request = { queue: this.name, tag: options.tag };
    return queueSummaryOf(await this.#transport.unary(TASKS.summarizeTasks, request, READ_ONLY, options));
  }

  /** Lists the tags of a fair queue that have the most tasks. A queue that is not fair lists none. */
  async listTags(options: t.ListTagsOptions = {}): Promise<t.TagList> {
    check.listTags(options, "options");
    const request = { queue: this.name, limit: options.limit };
    return tagListOf(await this.#transport.unary(TASKS.listTags, request, READ_ONLY, options));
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
    return (await this.#transport.unary(TASKS.retryFailedTasks, request, NOT_REPEATABLE, { ...filter, ...options }))
      .retried;
  }

  /** Removes the failed tasks of one tag, or all of them. Resolves with their number. */
  async deleteFailedTasks(options: t.FailedTasksOptions = {}): Promise<number> {
    check.withTag(options, "options");
    const request = { queue: this.name, tag: options.tag };
    return (await this.#transport.unary(TASKS.deleteFailedTasks, request, NOT_REPEATABLE, options)).deleted;
  }

  /**
   * Creates a schedule that enqueues a task at each of its times, or replaces the one with its name. The next run stays
   * unless `cron` or `timezone` changes, so every process may call this at every start.
   */
  putSchedule(spec: t.ScheduleSpec<Json> | t.Schedule, options: t.PutScheduleOptions = {}): Promise<t.Schedule> {
    return putSchedule(this.#context, this.name, spec, options);
  }

  getSchedule(name: string, options: t.CallOptions = {}): Promise<t.Schedule> {
    return getSchedule(this.#context, this.name, name, options);
  }

  /** Deletes a schedule, or rejects with `UNKNOWN_SCHEDULE`. The tasks that it has enqueued stay. */
  deleteSchedule(name: string, options: t.CallOptions = {}): Promise<void> {
    return deleteSchedule(this.#context, this.name, name, options);
  }

  /**
   * Makes a run now, even if the schedule is paused, and leaves the next run as it is. Like any run, it is skipped if
   * it would overlap the last one, or if the queue is paused.
   */
  runSchedule(name: string, options: t.CallOptions = {}): Promise<t.ScheduleRun> {
    return runSchedule(this.#context, this.name, name, options);
  }

  /** Returns one page of the queue's schedules that this principal may read. */
  listSchedules(options: t.ListSchedulesOptions = {}): Promise<t.SchedulePage> {
    return listSchedules(this.#context, this.name, options);
  }

  #modify(tasks: readonly t.Lease[], seconds: number, options: t.ModifyLeaseOptions): ReturnType<Leases["modify"]> {
    is.amount(seconds, "seconds");
    check.modifyLease(options, "options");
    return afterProgress(tasks, () => this.#leases.modify(tasks, seconds, options));
  }

  #fail(tasks: readonly t.Lease[], options: t.FailTaskOptions): ReturnType<Leases["fail"]> {
    check.failTask(options, "options");
    return handBack(tasks, () => this.#leases.fail(tasks, options));
  }
}

function keyOf(task: t.TaskOrName): TaskKey {
  return typeof task === "string" ? { name: task } : task;
}
