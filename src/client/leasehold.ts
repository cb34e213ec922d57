import { fromBinary } from "@bufbuild/protobuf";
import { AdminService, type BackupStoreResponse } from "../../gen/leasehold/v1/admin_service_pb.js";
import { CronService } from "../../gen/leasehold/v1/cron_service_pb.js";
import { QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import * as is from "./arguments.js";
import { enqueueAll, enqueueRequest } from "./enqueue.js";
import { connectionSettings } from "./environment.js";
import { clientError, LeaseholdError } from "./error.js";
import { type PushRequest, rawTaskHeaders, readTaskHeaders, sha256, type TaskHeaders } from "./push/task-headers.js";
import { Queue } from "./queue.js";
import { changeOf, cronJobOf, queueInfoOf } from "./queue-responses.js";
import { listSchedules } from "./schedules.js";
import * as check from "./shapes.js";
import { NOT_REPEATABLE, READ_ONLY } from "./transport/call.js";
import { pathOf, unchanged } from "./transport/channel.js";
import { Connection } from "./transport/connection.js";
import { type CallStatus, statusError } from "./transport/status.js";
import { Lane } from "./transport/stream.js";
import { Transport } from "./transport/transport.js";
import type * as t from "./types.js";
import { stopOptions, workSettings } from "./worker/settings.js";
import { stopOnSignals, withinGrace } from "./worker/stopping.js";
import type { StopOptions, TaskHandler, Worker, WorkOptions } from "./worker/types.js";
import { handlerOfOne, startWorker, type WorkerClient } from "./worker/worker.js";
import { createWorkflow, listWorkflows, WorkflowHandle } from "./workflows/workflow.js";

const DEFAULT_QUEUE = "default";
/** Kubernetes kills a process 30 seconds after its SIGTERM, unless it is told otherwise. */
const DEFAULT_GRACE_SECONDS = 25;

const QUEUES = QueueService.method;
const CRON = CronService.method;

/**
 * A client of one server, or of several servers that share a store. It connects when it is first used. One client is
 * enough for a process.
 */
export class Leasehold {
  readonly #context: WorkerClient;
  #closed: Promise<void> | undefined;
  #ignoreSignals: (() => void) | undefined;

  constructor(options: t.ClientOptions = {}) {
    check.client(options, "options");
    const { namespace, source, timeoutSeconds } = options;
    let connection: Connection;
    try {
      connection = new Connection(connectionSettings(options, process.env));
    } catch (error) {
      if (error instanceof LeaseholdError) throw error;
      const what = options.tls ? "options.tls" : "the files of LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY";
      throw clientError("INVALID_REQUEST", `${what} cannot be used: ${(error as Error).message}`, error);
    }
    this.#context = {
      transport: new Transport(connection, timeoutSeconds),
      defaults: { namespace, source },
      workers: new Set(),
    };
  }

  /**
   * `Json` is the type of the tasks' `json`, and `Result` that of what their handlers return. Both are read back as
   * `Jsonified`, and neither is checked at run time.
   */
  queue<Json = unknown, Result = unknown>(name: string = DEFAULT_QUEUE): Queue<Json, Result> {
    is.text(name, "name");
    return new Queue(name || DEFAULT_QUEUE, this.#context);
  }

  /** Works like `queue.enqueueAll`, but each task may name its own queue. */
  async enqueueAll(
    specs: readonly (t.TaskSpec & { readonly queue?: string })[],
    options: t.EnqueueAllOptions = {},
  ): Promise<t.EnqueuedTask[]> {
    is.listOf(is.recordOf(is.anything))(specs, "specs");
    const requests = specs.map(({ queue = DEFAULT_QUEUE, ...spec }, index) => {
      is.text(queue, `specs[${index}].queue`);
      return enqueueRequest(queue, spec, `specs[${index}]`, this.#context.defaults);
    });
    return enqueueAll(this.#context.transport, requests, options);
  }

  /**
   * Works like `queue.work`, for several pull queues that share one `concurrency`. `handlers` has a handler for each
   * queue's name. The queues that have tasks take turns, and an idle queue holds no slot.
   */
  work<Jsons>(
    handlers: { readonly [Name in keyof Jsons]: TaskHandler<Jsons[Name]> },
    options: WorkOptions = {},
  ): Worker {
    is.recordOf(is.callback)(handlers, "handlers");
    const entries = Object.entries<TaskHandler>(handlers as Record<string, TaskHandler>);
    if (entries.length === 0) throw clientError("INVALID_REQUEST", "handlers must name at least one queue");
    const byQueue = entries.map(([name, handler]) => [name || DEFAULT_QUEUE, handlerOfOne(handler)] as const);
    return startWorker(this.#context, byQueue, workSettings(options));
  }

  /**
   * Creates a workflow of any number of tasks, and resolves once they are all on disk. They are all checked before any
   * is sent. A long list takes several requests, and if a later one fails the workflow is cancelled.
   */
  async createWorkflow(spec: t.WorkflowSpec = {}, options: t.CallOptions = {}): Promise<t.Workflow> {
    return createWorkflow(this.#context, spec, options);
  }

  /** Returns a handle on a workflow, without asking the server whether it exists. */
  workflow(name: string): t.Workflow {
    is.text(name, "name");
    return new WorkflowHandle(name, this.#context);
  }

  /** Returns one page of the workflows that this principal may see, the newest first. */
  async listWorkflows(options: t.ListWorkflowsOptions = {}): Promise<t.WorkflowPage> {
    return listWorkflows(this.#context, options);
  }

  /**
   * Asks the server whether a push handler's request is an attempt that it is making now, with this body. The
   * task must be from this client's principal, an admin or a writer of `options.queue`, which defaults to `default`.
   * Resolves with the task's headers, or rejects with `UNKNOWN_TASK` or `PERMISSION_DENIED`.
   */
  async confirmPushRequest(
    request: PushRequest,
    body: string | Uint8Array,
    options: t.CallOptions & { readonly queue?: string } = {},
  ): Promise<TaskHeaders> {
    is.bytesOrText(body, "body");
    is.shaped({ ...is.CALL_OPTIONS, queue: is.text })(options, "options");
    const task = readTaskHeaders(request);
    if (task === undefined) throw clientError("PERMISSION_DENIED", "the request does not have a task's headers");
    const { queue, name } = task;
    const received = { queue, name, headers: rawTaskHeaders(request), bodySha256: sha256(body) };
    const question = { ...received, trustedQueue: options.queue };
    await this.#context.transport.unary(TaskService.method.confirmPushRequest, question, READ_ONLY, options);
    return task;
  }

  /** Applies the content of a queue file. Either all of its changes are made or none is. */
  async applyConfig(content: string | Uint8Array, options: t.ApplyConfigOptions = {}): Promise<t.AppliedConfig> {
    is.bytesOrText(content, "content");
    check.applyConfig(options, "options");
    const request = { content: Buffer.from(content), dryRun: options.dryRun, force: options.force };
    const { changes, warnings } = await this.#context.transport.unary(
      QUEUES.applyConfig,
      request,
      NOT_REPEATABLE,
      options,
    );
    return { changes: changes.map(changeOf), warnings };
  }

  async listQueues(options: t.CallOptions = {}): Promise<t.QueueInfo[]> {
    is.callOptions(options, "options");
    return (await this.#context.transport.unary(QUEUES.listQueues, {}, READ_ONLY, options)).queues.map(queueInfoOf);
  }

  async getStorage(options: t.CallOptions = {}): Promise<t.StorageUsage> {
    is.callOptions(options, "options");
    const storage = await this.#context.transport.unary(QUEUES.getStorage, {}, READ_ONLY, options);
    return {
      usedBytes: Number(storage.usedBytes),
      limitBytes: Number(storage.limitBytes),
      failedBytes: Number(storage.failedBytes),
      failedLimitBytes: Number(storage.failedLimitBytes),
      finishedBytes: Number(storage.finishedBytes),
      finishedLimitBytes: Number(storage.finishedLimitBytes),
    };
  }

  async getServerInfo(options: t.CallOptions = {}): Promise<t.ServerInfo> {
    is.callOptions(options, "options");
    const { version, features } = await this.#context.transport.unary(QUEUES.getServerInfo, {}, READ_ONLY, options);
    return { version, features };
  }

  /** Returns one page of the schedules, of every queue, that this principal may read. */
  listSchedules(options: t.ListSchedulesOptions = {}): Promise<t.SchedulePage> {
    return listSchedules(this.#context, "", options);
  }

  async listCronJobs(options: t.CallOptions = {}): Promise<t.CronJob[]> {
    is.callOptions(options, "options");
    return (await this.#context.transport.unary(CRON.listCronJobs, {}, READ_ONLY, options)).jobs.map(cronJobOf);
  }

  /** Starts a job that is not running, without waiting for it to end. The next scheduled run is not changed. */
  async runCronJob(name: string, options: t.CallOptions = {}): Promise<void> {
    is.text(name, "name");
    is.callOptions(options, "options");
    await this.#context.transport.unary(CRON.runCronJob, { name }, NOT_REPEATABLE, options);
  }

  /**
   * Stops the client's workers, cancels waiting lease calls, lets other calls finish, and closes the connection. With
   * `graceSeconds`, the calls that are still open 2 seconds after the grace period have been cancelled.
   */
  async close(options: StopOptions = {}): Promise<void> {
    stopOptions(options, "options");
    const { workers, transport } = this.#context;
    const stopped = Promise.all([...workers].map((worker) => worker.stop(options)));
    this.#closed ??= stopped.then(() => transport.close()).then(() => this.#ignoreSignals?.());
    if (options.graceSeconds === undefined) return this.#closed;
    if (!(await withinGrace(this.#closed, options.graceSeconds))) transport.destroy();
  }

  /**
   * Makes SIGTERM and SIGINT close the client with this grace period, 25 seconds by default, and then exit with status
   * 0. The workers of other clients are stopped first too. A further Ctrl-C ends the grace period at once.
   */
  stopOnSignals(options: StopOptions = {}): void {
    stopOptions(options, "options");
    const { graceSeconds = DEFAULT_GRACE_SECONDS } = options;
    this.#ignoreSignals?.();
    this.#ignoreSignals = stopOnSignals({ graceSeconds, workers: this.#context.workers, close: () => this.close() });
  }
}

const BACKUP = AdminService.method.backupStore;

/**
 * Streams a copy of the server's store, no faster than the consumer reads it. This is for the command line, and is not
 * part of the client's public API.
 */
export async function* backupPieces(connection: Connection): AsyncGenerator<{ data: Uint8Array; totalBytes: number }> {
  const channel = await connection.connect();
  const { client, metadata } = channel;
  const decode = (bytes: Buffer): BackupStoreResponse => fromBinary(BACKUP.output, bytes);
  const stream = client.makeServerStreamRequest(pathOf(BACKUP), unchanged, decode, Buffer.alloc(0), metadata);
  let silence: LeaseholdError | undefined;
  const stopWatching = new Lane(Number.POSITIVE_INFINITY).watch(channel, (error) => {
    silence = error;
    stream.cancel();
  });
  try {
    for await (const { data, totalBytes } of stream) yield { data, totalBytes: Number(totalBytes) };
  } catch (failure) {
    throw silence ?? statusError(failure as CallStatus, channel.address);
  } finally {
    stopWatching();
    // Cancelling emits an "error" event, which would crash the process if it had no listener.
    stream.on("error", () => {}).cancel();
  }
}
