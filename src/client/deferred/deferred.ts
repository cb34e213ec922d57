import * as is from "../arguments.js";
import { clientError, type LeaseholdError } from "../error.js";
import type { Leasehold } from "../leasehold.js";
import type { TaskHeaders } from "../push/task-headers.js";
import { type VerifyOptions, verifyOptions } from "../push/verify.js";
import { TASK_SPEC } from "../task-spec.js";
import type { CallOptions, EnqueuedTask, TaskSpec, Workflow, WorkflowResult } from "../types.js";
import { encodeCall } from "./call.js";
import { quoteName } from "./failure.js";
import {
  type DeferredFunction,
  type DeferredHandler,
  handlerOf,
  type Registry,
  runningTask,
  SECRET_HEADER,
} from "./handler.js";

export interface DeferredOptions {
  /**
   * The queue for the calls that do not name one. Without `secret` or `verify`, the handler asks the server to confirm
   * each request, and runs only the calls of its own principal, of admins and of this queue's writers.
   * Default: `default`.
   */
  readonly queue?: string;
  /**
   * A secret that is sent with every call and required in every request. If you give a list, the first secret is sent
   * and any of them is accepted.
   */
  readonly secret?: string | readonly string[];
  /** If set, every request must be signed by a server that has `sign_requests: true`. */
  readonly verify?: VerifyOptions;
  /** Called for every request whose function could not be run, or threw. Default: prints to stderr. */
  readonly onError?: (error: LeaseholdError, task: TaskHeaders | undefined) => void;
}

/** The options of a push task, except those that a deferred call sets itself. */
export type DeferredTaskOptions = Omit<TaskSpec, "payload" | "json" | "params" | "method">;

export interface DeferOptions extends DeferredTaskOptions, CallOptions {
  readonly queue?: string;
}

const PATH = "/_ah/queue/__deferred__";

const { payload, json, params, method, ...TASK_OPTIONS } = TASK_SPEC;
const taskOptions = is.shaped<DeferredTaskOptions>(TASK_OPTIONS);
const deferOptions = is.shaped<DeferOptions>({ ...TASK_OPTIONS, ...is.CALL_OPTIONS, queue: is.text });
const leasehold = is.must("a Leasehold client", (value) => typeof (value as Leasehold | null)?.queue === "function");
const secret = is.must(
  "printable ASCII with no spaces",
  (value) => typeof value === "string" && /^[!-~]+$/.test(value),
);
const deferredOptions = is.shaped<DeferredOptions>({
  queue: is.text,
  secret: is.oneOrListOf(secret),
  verify: is.anything,
  onError: is.callback,
});

/**
 * A set of named functions whose calls are run later, through a push queue. The types of the names and the arguments
 * are inferred from `functions`.
 */
export class Deferred<Functions extends Record<keyof Functions, DeferredFunction>> {
  /** The path that calls are sent to, unless they set a `url` or an `httpUrl`. Mount `handler` there. */
  readonly path: string = PATH;
  readonly handler: DeferredHandler;
  readonly #registry: Registry;

  constructor(client: Leasehold, functions: Functions, options: DeferredOptions = {}) {
    leasehold(client, "client");
    is.recordOf(is.callback)(functions, "functions");
    deferredOptions(options, "options");
    const secrets = [options.secret ?? []].flat();
    // `secret: undefined` is refused, so that an unset environment variable cannot turn the check off.
    if ("secret" in options && secrets.length === 0) {
      throw is.wrongArgument("options.secret", "at least one secret, or left out", options.secret);
    }
    if ("verify" in options) verifyOptions(options.verify, "options.verify");
    const own = Object.entries<DeferredFunction>(functions).map(([name, run]) => [name, run.bind(functions)] as const);
    const { queue, verify, onError } = options;
    this.#registry = { client, queue, functions: new Map(own), secrets, verify, onError };
    this.handler = handlerOf(this.#registry);
  }

  /** Enqueues a call of the named function, and resolves once the task is on disk. */
  async defer<Name extends keyof Functions & string>(
    name: Name,
    args: Readonly<Parameters<Functions[Name]>>,
    options: DeferOptions = {},
  ): Promise<EnqueuedTask> {
    deferOptions(options, "options");
    const { queue = this.#registry.queue, timeoutSeconds, signal, ...task } = options;
    return this.#registry.client.queue(queue).enqueue(this.taskSpec(name, args, task), { timeoutSeconds, signal });
  }

  /** Returns the task that `defer` would enqueue, for use in an atomic batch, an outbox or a workflow. */
  taskSpec<Name extends keyof Functions & string>(
    name: Name,
    args: Readonly<Parameters<Functions[Name]>>,
    options: DeferredTaskOptions = {},
  ): TaskSpec {
    is.text(name, "name");
    is.array(args, "args");
    taskOptions(options, "options");
    const { functions, secrets } = this.#registry;
    if (!functions.has(name))
      throw clientError("INVALID_REQUEST", `name ${quoteName(name)} is not a registered function`);
    return {
      ...options,
      ...(!options.httpUrl && { url: options.url || PATH }),
      namespace: options.namespace ?? this.currentTask()?.namespace,
      headers: { ...options.headers, ...(secrets[0] && { [SECRET_HEADER]: secrets[0] }) },
      payload: encodeCall({ name, args }),
    };
  }

  /** Inside a deferred function, or any code that it calls, returns the task being run. Elsewhere, `undefined`. */
  currentTask(): TaskHeaders | undefined {
    return runningTask.getStore();
  }

  /** Works like `currentTask`, but returns the task's workflow, or `undefined` if it has none. */
  currentWorkflow(): Workflow | undefined {
    const name = this.currentTask()?.workflow;
    return name === undefined ? undefined : this.#registry.client.workflow(name);
  }

  /** Inside a deferred function, works like a leased task's `results`. */
  async results(options: CallOptions = {}): Promise<Map<string, WorkflowResult>> {
    is.callOptions(options, "options");
    const task = this.currentTask();
    if (task === undefined)
      throw clientError("INVALID_REQUEST", "results is for a deferred function that is being run");
    return this.currentWorkflow()?.results({ before: task.workflowKey, ...options }) ?? new Map();
  }
}
