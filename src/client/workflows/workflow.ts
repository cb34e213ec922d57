import { TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import * as pb from "../../../gen/leasehold/v1/workflow_service_pb.js";
import * as is from "../arguments.js";
import { clientError, detailOf, hasReason, LeaseholdError } from "../error.js";
import type { ClientContext } from "../queue.js";
import { workflowInfoOf, workflowResultOf, workflowTaskOf } from "../responses.js";
import * as check from "../shapes.js";
import { durationOf, MS_PER_SECOND, pauseForIo } from "../time.js";
import { BATCH_LIMIT } from "../transport/batcher.js";
import { type CallRules, NOT_REPEATABLE, newRequestId, READ_ONLY, REPEATABLE } from "../transport/call.js";
import type { EncodedCall } from "../transport/transport.js";
import type * as t from "../types.js";
import { pollUntilEnded } from "../waiting.js";
import { checkedCalls, onFinishMessage } from "./tasks.js";

const WORKFLOWS = pb.WorkflowService.method;
const WITH_REQUEST_ID: CallRules = { repeatable: true, hasRequestId: true };

/** A handle on one workflow. It holds only the name, so it is as good in any other process. */
export class Workflow {
  readonly name: string;
  readonly #context: ClientContext;

  /** @internal Use `client.workflow(name)`. */
  constructor(name: string, context: ClientContext) {
    this.name = name;
    this.#context = context;
  }

  async get(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    return this.#call(WORKFLOWS.getWorkflow, READ_ONLY, options);
  }

  /**
   * Resolves once the workflow has finished in any way, even if that was before the call or the server restarts
   * meanwhile. It does not wait for `onFinish` to run. Without `timeoutSeconds`, there is no limit.
   */
  async wait(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    is.callOptions(options, "options");
    return pollUntilEnded(`workflow ${this.name}`, options, performance.now(), async (rules, callOptions) => {
      const request = { name: this.name, wait: durationOf(rules.waitSeconds) };
      const { workflow } = await this.#context.transport.unary(WORKFLOWS.getWorkflow, request, rules, callOptions);
      return workflow?.state === pb.WorkflowState.RUNNING ? undefined : workflowInfoOf(workflow as pb.Workflow);
    });
  }

  /**
   * Adds any number of tasks to a workflow that has not finished. A task whose key the workflow has already is ignored,
   * so the call is safe to repeat. A long list takes several requests, and an error says how many tasks were added.
   */
  async add(tasks: readonly t.WorkflowTaskSpec[], options: t.AddTasksOptions = {}): Promise<t.WorkflowInfo> {
    check.addTasks(options, "options");
    const upload = new Upload(this.#context, checkedCalls(tasks, this.#context.defaults, { isNew: false }), options);
    try {
      return workflowInfoOf(await upload.send(upload.encodeAdd(this.name, options.close), options.close));
    } catch (error) {
      throw upload.explain(error, `the first ${upload.stored} tasks have been added`);
    }
  }

  /** Returns one page of the tasks, in the order in which they were added, without payloads and without `onFinish`. */
  async tasks(options: t.WorkflowTasksOptions = {}): Promise<t.WorkflowTaskPage> {
    check.workflowTasks(options, "options");
    const { tasks, nextPageToken } = await this.#list(options, options);
    return { tasks: tasks.map(workflowTaskOf), nextPageToken };
  }

  /**
   * Returns the results of the completed tasks by their keys, in the order in which the tasks were added. Rejects with
   * `RESULT_LOST` if any of them was lost, or if the workflow is not stored.
   */
  async results(options: t.WorkflowResultsOptions = {}): Promise<Map<string, t.WorkflowResult>> {
    check.workflowResults(options, "options");
    const filter = { state: "completed", before: options.before, results: true, pageSize: BATCH_LIMIT.items } as const;
    const results = new Map<string, t.WorkflowResult>();
    const timeLeft = sharedTimeout(options);
    let pageToken = "";
    do {
      const page = await this.#list({ pageToken, ...filter }, timeLeft()).catch((error: unknown) => {
        if (!hasReason(error, "UNKNOWN_WORKFLOW")) throw error;
        throw clientError("RESULT_LOST", `workflow ${this.name} has been dropped, or never existed`, error);
      });
      for (const task of page.tasks) results.set(task.workflowKey, workflowResultOf(task));
      pageToken = page.nextPageToken;
    } while (pageToken !== "");
    return results;
  }

  /** Cancels the live tasks, and releases `onFinish`. A large workflow may still be `running` when this resolves. */
  async cancel(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    return this.#call(WORKFLOWS.cancelWorkflow, REPEATABLE, options);
  }

  /**
   * Retries the failed tasks, and blocks again those that were skipped because of them. The workflow runs again, and
   * `onFinish` runs once more at its new end. If only `onFinish` has failed, only that is retried.
   */
  async retry(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    return this.#call(WORKFLOWS.retryWorkflow, NOT_REPEATABLE, options);
  }

  async #call(
    method: (typeof WORKFLOWS)["getWorkflow" | "cancelWorkflow" | "retryWorkflow"],
    rules: CallRules,
    options: t.CallOptions,
  ): Promise<t.WorkflowInfo> {
    is.callOptions(options, "options");
    const { workflow } = await this.#context.transport.unary<typeof method.input, typeof method.output>(
      method,
      { name: this.name },
      rules,
      options,
    );
    return workflowInfoOf(workflow as pb.Workflow);
  }

  #list(filter: t.WorkflowTasksOptions, options: t.CallOptions): Promise<pb.ListWorkflowTasksResponse> {
    const { before, results, afterKeys, pageSize } = filter;
    const state = filter.state && TaskState[filter.state.toUpperCase() as Uppercase<t.TaskState>];
    return firstPageWith("tasks", filter.pageToken, options, (pageToken, callOptions) => {
      const request = { name: this.name, state, before, results, afterKeys, pageSize, pageToken };
      return this.#context.transport.unary(WORKFLOWS.listWorkflowTasks, request, READ_ONLY, callOptions);
    });
  }
}

export async function createWorkflow(
  context: ClientContext,
  spec: t.WorkflowSpec,
  options: t.CallOptions,
): Promise<Workflow> {
  check.workflow(spec, "spec");
  is.callOptions(options, "options");
  const { name, tasks = [], open = false } = spec;
  const onFinish = spec.onFinish === undefined ? undefined : onFinishMessage(spec.onFinish, context.defaults);
  const upload = new Upload(context, checkedCalls(tasks, context.defaults, { isNew: true, onFinish }), options);
  const first = { name, tasks: upload.take(), onFinish, keep: durationOf(spec.keepSeconds), requestId: newRequestId() };
  try {
    const request = { open: open || upload.hasMore, ...first };
    const created = await upload.send(
      context.transport.encode(WORKFLOWS.createWorkflow, request, WITH_REQUEST_ID),
      !open,
    );
    return new Workflow(created.name, context);
  } catch (error) {
    if (upload.name === undefined) throw upload.explain(error, "");
    // The caller's signal and timeout are left out, because one of them may be what has ended the upload.
    const fate = await new Workflow(upload.name, context).cancel().then(
      () => "has been cancelled",
      (failure: LeaseholdError) => `could not be cancelled (${failure.message})`,
    );
    throw upload.explain(error, `workflow ${upload.name} was left with ${upload.stored} of its tasks, and ${fate}`);
  }
}

export async function listWorkflows(context: ClientContext, options: t.ListWorkflowsOptions): Promise<t.WorkflowPage> {
  check.listWorkflows(options, "options");
  const { pageSize } = options;
  const state = options.state && pb.WorkflowState[options.state.toUpperCase() as Uppercase<t.WorkflowState>];
  const page = await firstPageWith("workflows", options.pageToken, options, (pageToken, callOptions) =>
    context.transport.unary(WORKFLOWS.listWorkflows, { state, pageSize, pageToken }, READ_ONLY, callOptions),
  );
  return { workflows: page.workflows.map(workflowInfoOf), nextPageToken: page.nextPageToken };
}

type StoringCall = EncodedCall<{ readonly workflow?: pb.Workflow }>;

/** Sends a list of tasks in one call after another, since each may come after the tasks of those before it. */
class Upload {
  /** The workflow's name, once a call has succeeded. */
  name: string | undefined;
  /** The number of tasks that are known to be stored. */
  stored = 0;
  #taken = 0;
  readonly #context: ClientContext;
  readonly #calls: pb.WorkflowTask[][];
  readonly #timeLeft: () => t.CallOptions;

  constructor(context: ClientContext, calls: pb.WorkflowTask[][], options: t.CallOptions) {
    this.#context = context;
    this.#calls = calls;
    this.#timeLeft = sharedTimeout(options);
  }

  get hasMore(): boolean {
    return this.#calls.length > 0;
  }

  /** Returns the tasks of the next call. */
  take(): pb.WorkflowTask[] {
    const tasks = this.#calls.shift() ?? [];
    this.#taken += tasks.length;
    return tasks;
  }

  encodeAdd(name: string, closesAtEnd = false): StoringCall {
    const tasks = this.take();
    const request = { name, tasks, close: closesAtEnd && !this.hasMore };
    return this.#context.transport.encode(WORKFLOWS.addWorkflowTasks, request, REPEATABLE);
  }

  /** Sends `first`, which has the tasks that were taken last, and then adds all the rest. */
  async send(first: StoringCall, closesAtEnd = false): Promise<pb.Workflow> {
    for (let call = first; ; ) {
      const [{ name }, sentTasks] = [this, this.#taken];
      // The next call is encoded while the server stores this one. The pause lets this one leave first.
      const [{ workflow }, next] = await Promise.all([
        call(this.#timeLeft()),
        name !== undefined && this.hasMore ? pauseForIo(1).then(() => this.encodeAdd(name, closesAtEnd)) : undefined,
      ]);
      this.name = (workflow as pb.Workflow).name;
      this.stored = sentTasks;
      if (next === undefined && !this.hasMore) return workflow as pb.Workflow;
      call = next ?? this.encodeAdd(this.name, closesAtEnd);
    }
  }

  /** Makes an error name an item as the caller knows it, and say what has become of the earlier calls, if there were any. */
  explain(error: unknown, earlierCalls: string): unknown {
    if (!(error instanceof LeaseholdError)) return error;
    const detail = detailOf(error)
      .replace(/^tasks\[(\d+)]/, (_, index) => `tasks[${this.stored + Number(index)}]`)
      .replace(/^on_finish/, "onFinish");
    return new LeaseholdError(`${error.reason}: ${detail}${this.name === undefined ? "" : `; ${earlierCalls}`}`, error);
  }
}

/** Returns the options for each of several requests. A timeout that the caller has given is for all of them together. */
function sharedTimeout({ timeoutSeconds, signal }: t.CallOptions): () => t.CallOptions {
  const startedAt = performance.now();
  return () => {
    if (timeoutSeconds === undefined) return { signal };
    const left = timeoutSeconds - (performance.now() - startedAt) / MS_PER_SECOND;
    if (left <= 0) throw clientError("DEADLINE_EXCEEDED", `the call did not end within ${timeoutSeconds} s`);
    return { timeoutSeconds: left, signal };
  };
}

/** Passes over empty pages, which the server gives when a filter has left nothing of the rows that it read. */
async function firstPageWith<List extends string, Page extends Record<List, unknown[]> & { nextPageToken: string }>(
  list: List,
  pageToken: string | undefined,
  options: t.CallOptions,
  read: (pageToken: string | undefined, options: t.CallOptions) => Promise<Page>,
): Promise<Page> {
  const timeLeft = sharedTimeout(options);
  let page = await read(pageToken, options);
  while (page[list].length === 0 && page.nextPageToken !== "") page = await read(page.nextPageToken, timeLeft());
  return page;
}
