import type { MessageInitShape } from "@bufbuild/protobuf";
import { expect } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import type {
  CreateWorkflowRequestSchema,
  ListWorkflowTasksRequestSchema,
  Workflow,
} from "../../gen/leasehold/v1/workflow_service_pb.js";
import { MINUTE } from "../../src/core/time.js";
import { KeptDriver } from "./kept.js";
import { type Setup, type Spec, startWithQueues } from "./queue.js";
import { duration } from "./rpc.js";
import type { TestServer } from "./server.js";

type Fields<T> = Omit<Extract<T, { $typeName?: undefined }>, "$typeName">;
type CreateFields = Fields<MessageInitShape<typeof CreateWorkflowRequestSchema>>;
type ListFields = Fields<MessageInitShape<typeof ListWorkflowTasksRequestSchema>>;
type Target = Pick<TestServer, "tasks" | "queues" | "workflows" | "load" | "settled">;

export interface Item {
  key: string;
  queue: string;
  after: string[];
  always?: boolean;
  task: Spec;
}

/** A task of the queue `jobs`, whose name is its key. */
export function item(key: string, after: string[] = [], task: Spec = {}, queue = "jobs"): Item {
  return { key, queue, after, task: { name: key, ...task } };
}

export const DIAMOND = [item("a"), item("b", ["a"]), item("c", ["a"]), item("d", ["b", "c"])];
export const ON_FINISH = { queue: "other", task: { name: "report" } };

/** One workflow's calls. */
export class WorkflowDriver {
  constructor(
    private readonly server: Pick<Target, "workflows" | "load">,
    readonly name = "flow",
  ) {}

  async create(tasks: Item[], fields: CreateFields = {}) {
    return (await this.server.workflows.createWorkflow({ name: this.name, tasks, ...fields })).workflow as Workflow;
  }

  /** Creates the workflow in as many calls as its tasks need. */
  async createLarge(tasks: Item[], fields: CreateFields = {}) {
    await this.create([], { open: true, ...fields });
    for (let start = 0; start < tasks.length; start += 1000) await this.add(tasks.slice(start, start + 1000));
    return this.add([], true);
  }

  async add(tasks: Item[], close = false) {
    return (await this.server.workflows.addWorkflowTasks({ name: this.name, tasks, close })).workflow as Workflow;
  }

  async read(waitMs = 0) {
    return (await this.server.workflows.getWorkflow({ name: this.name, wait: duration(waitMs) })).workflow as Workflow;
  }

  /** Starts a wait of a minute, and returns once the server holds it. */
  async beginWait() {
    const held = this.server.load().taskWaits;
    const response = this.read(MINUTE);
    // The test awaits the response later, if at all.
    response.catch(() => {});
    await expect.poll(() => this.server.load().taskWaits).toBe(held + 1);
    return { response };
  }

  async cancel() {
    return (await this.server.workflows.cancelWorkflow({ name: this.name })).workflow as Workflow;
  }

  async retry() {
    return (await this.server.workflows.retryWorkflow({ name: this.name })).workflow as Workflow;
  }

  /** Follows the page tokens to the end. */
  async pages(fields: ListFields = {}) {
    const pages = [];
    let pageToken = "";
    do {
      const page = await this.server.workflows.listWorkflowTasks({ name: this.name, ...fields, pageToken });
      pages.push(page.tasks);
      pageToken = page.nextPageToken;
    } while (pageToken !== "");
    return pages;
  }

  async tasks(fields: ListFields = {}) {
    return (await this.pages({ pageSize: 1000, ...fields })).flat();
  }

  async keys(fields: ListFields = {}) {
    return (await this.tasks(fields)).map(({ workflowKey }) => workflowKey);
  }

  /** Returns a text such as "a:completed b:due". */
  async states() {
    return (await this.tasks()).map((task) => `${task.workflowKey}:${TaskState[task.state].toLowerCase()}`).join(" ");
  }
}

/** A pull queue whose calls return once the workflows have acted on them. */
export class WorkflowWorker extends KeptDriver {
  constructor(
    private readonly worked: Omit<Target, "workflows">,
    name: string,
  ) {
    super(worked, name);
  }

  /** Leases the due tasks, fails for good those with these keys, and completes the others. Returns all their keys. */
  async run(...failing: string[]) {
    await this.worked.settled();
    const leased = await this.lease();
    const requests = (fails: boolean) =>
      leased
        .filter(({ workflowKey }) => failing.includes(workflowKey) === fails)
        .map(({ name, leaseToken }) => ({ queue: this.name, name, leaseToken }));
    await this.worked.tasks.deleteTasks({ requests: requests(false) });
    await this.worked.tasks.failTasks({ requests: requests(true).map((key) => ({ ...key, permanent: true })) });
    await this.worked.settled();
    return leased.map(({ workflowKey }) => workflowKey);
  }

  /** Completes tasks until none is due, and returns the keys of each round. */
  async drain() {
    const rounds = [];
    for (let keys = await this.run(); keys.length > 0; keys = await this.run()) rounds.push(keys);
    return rounds;
  }
}

/** A server with the standard queues, and the calls of the workflow `flow`. */
export async function startWithWorkflows(setup: Setup = {}) {
  const { server, usedBytes, idle } = await startWithQueues(setup);
  const [jobs, other] = ["jobs", "other"].map((name) => new WorkflowWorker(server, name));
  return { server, usedBytes, idle, jobs, other, flow: new WorkflowDriver(server) };
}
