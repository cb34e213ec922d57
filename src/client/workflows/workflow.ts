import { TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import * as pb from "../../../gen/leasehold/v1/workflow_service_pb.js";
import * as is from "../arguments.js";
import type { SendContext } from "../enqueue.js";
import { clientError, hasReason, type LeaseholdError } from "../error.js";
import * as check from "../shapes.js";
import { durationOf } from "../time.js";
import { SendSpans } from "../tracing.js";
import { BATCH_LIMIT } from "../transport/batcher.js";
import {
  type CallRules,
  NOT_REPEATABLE,
  newRequestId,
  READ_ONLY,
  REPEATABLE,
  sharedTimeout,
} from "../transport/call.js";
import type * as t from "../types.js";
import { pollUntilEnded } from "../waiting.js";
import { workflowInfoOf, workflowResultOf, workflowTaskOf } from "./responses.js";
import { checkedTasks, divide, onFinishMessage } from "./tasks.js";
import { Upload } from "./upload.js";

const WORKFLOWS = pb.WorkflowService.method;
const WITH_REQUEST_ID: CallRules = { repeatable: true, hasRequestId: true };

export class WorkflowHandle implements t.Workflow {
  readonly name: string;
  readonly #context: SendContext;

  constructor(name: string, context: SendContext) {
    this.name = name;
    this.#context = context;
  }

  async get(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    return this.#call(WORKFLOWS.getWorkflow, READ_ONLY, options);
  }

  async wait(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    is.callOptions(options, "options");
    return pollUntilEnded(`workflow ${this.name}`, options, performance.now(), async (rules, callOptions) => {
      const request = { name: this.name, wait: durationOf(rules.waitSeconds) };
      const { workflow } = await this.#context.transport.unary(WORKFLOWS.getWorkflow, request, rules, callOptions);
      return workflow?.state === pb.WorkflowState.RUNNING ? undefined : workflowInfoOf(workflow as pb.Workflow);
    });
  }

  async add(tasks: readonly t.WorkflowTaskSpec[], options: t.AddTasksOptions = {}): Promise<t.WorkflowInfo> {
    check.addTasks(options, "options");
    const { transport, defaults } = this.#context;
    const messages = checkedTasks(tasks, defaults, { isNew: false });
    const spans = SendSpans.start(messages);
    const upload = new Upload(transport, divide(messages), options);
    const sent = upload.asOneCall(async () => upload.send(upload.encodeAdd(this.name, options.close), options.close));
    spans?.endAfter(sent);
    try {
      return workflowInfoOf(await sent);
    } catch (error) {
      throw upload.explain(error, `the first ${upload.stored} tasks have been added`);
    }
  }

  async tasks(options: t.WorkflowTasksOptions = {}): Promise<t.WorkflowTaskPage> {
    check.workflowTasks(options, "options");
    const { tasks, nextPageToken } = await this.#list(options, options);
    return { tasks: tasks.map(workflowTaskOf), nextPageToken };
  }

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

  async cancel(options: t.CallOptions = {}): Promise<t.WorkflowInfo> {
    return this.#call(WORKFLOWS.cancelWorkflow, REPEATABLE, options);
  }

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
  context: SendContext,
  spec: t.WorkflowSpec,
  options: t.CallOptions,
): Promise<t.Workflow> {
  check.workflow(spec, "spec");
  is.callOptions(options, "options");
  const { tasks = [] } = spec;
  const onFinish = spec.onFinish === undefined ? undefined : onFinishMessage(spec.onFinish, context.defaults);
  const messages = checkedTasks(tasks, context.defaults, { isNew: true });
  const spans = SendSpans.start(onFinish ? [...messages, onFinish] : messages);
  const upload = new Upload(context.transport, divide(messages, onFinish), options);
  const created = upload.asOneCall(() => createOrCancel(context, upload, spec, onFinish));
  spans?.endAfter(created);
  return created;
}

async function createOrCancel(
  context: SendContext,
  upload: Upload,
  { name, open = false, keepSeconds }: t.WorkflowSpec,
  onFinish: pb.OnFinish | undefined,
): Promise<t.Workflow> {
  const first = { name, tasks: upload.take(), onFinish, keep: durationOf(keepSeconds), requestId: newRequestId() };
  try {
    const request = { open: open || upload.hasMore, ...first };
    const created = await upload.send(
      context.transport.encode(WORKFLOWS.createWorkflow, request, WITH_REQUEST_ID),
      !open,
    );
    return new WorkflowHandle(created.name, context);
  } catch (error) {
    if (upload.name === undefined) throw upload.explain(error, "");
    // The caller's signal and timeout are left out, because one of them may be what has ended the upload.
    const fate = await new WorkflowHandle(upload.name, context).cancel().then(
      () => "has been cancelled",
      (failure: LeaseholdError) => `could not be cancelled (${failure.message})`,
    );
    throw upload.explain(error, `workflow ${upload.name} was left with ${upload.stored} of its tasks, and ${fate}`);
  }
}

export async function listWorkflows(context: SendContext, options: t.ListWorkflowsOptions): Promise<t.WorkflowPage> {
  check.listWorkflows(options, "options");
  const { pageSize } = options;
  const state = options.state && pb.WorkflowState[options.state.toUpperCase() as Uppercase<t.WorkflowState>];
  const page = await firstPageWith("workflows", options.pageToken, options, (pageToken, callOptions) =>
    context.transport.unary(WORKFLOWS.listWorkflows, { state, pageSize, pageToken }, READ_ONLY, callOptions),
  );
  return { workflows: page.workflows.map(workflowInfoOf), nextPageToken: page.nextPageToken };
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
