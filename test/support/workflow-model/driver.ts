import { expect } from "vitest";
import { QueueMode } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { type LeasedTask, type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { type Workflow, WorkflowState } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import type { SeededRandom } from "../../../soak/seeded-random.js";
import { HOUR, MINUTE, SECOND } from "../../../src/core/time.js";
import { namesOf, times } from "../queue.js";
import { bytes, duration, verdict } from "../rpc.js";
import { type Item, isLive, type WorkflowModel } from "./model.js";
import type { SteppedServers } from "./servers.js";

export const ORDERED = "ordered";
export const QUEUES = ["a", "b", ORDERED];
const TAGS = ["x", "y"];
const LEASE_MS = 10 * MINUTE;
const MOST_WORKFLOWS = 3;
const MOST_TASKS = 14;

/** The refusals that an operation may meet when nothing predicts its outcome. */
const REFUSALS =
  /^(OK|WORKFLOW_FINISHED|UNKNOWN_(TASK|QUEUE|WORKFLOW)|TASK_(NOT_WAITING|LEASE_EXPIRED)|STORAGE_LIMIT_EXCEEDED)$/;

export const stateOf = ({ state }: Pick<Task, "state">): string => TaskState[state].toLowerCase();

export interface SeenWorkflow {
  readonly workflow: Workflow;
  readonly tasks: readonly Task[];
}

/** Does random operations on workflows, chosen by what it last saw. If it has a model, it does each to that too. */
export class WorkflowDriver {
  readonly log: string[] = [];
  /** All the tasks that have been sent, by their keys. */
  readonly items = new Map<string, Item>();
  readonly completed = new Set<string>();
  /** The workflows whose `on_finish` has at some time had no queue. */
  readonly bereft = new Set<string>();
  workflows: SeenWorkflow[] = [];
  /** The live and failed tasks of each queue that exists. */
  queues = new Map<string, Task[]>();
  readonly #leases = new Map<string, LeasedTask & { queue: string }>();
  readonly #onFinishQueues = new Map<string, string | undefined>();
  #lastId = 0;

  constructor(
    readonly servers: SteppedServers,
    readonly random: SeededRandom,
    readonly model?: WorkflowModel,
  ) {}

  async look(): Promise<void> {
    const { workflows, queues, tasks } = this.servers.next;
    const page = { pageSize: 1000 };
    this.workflows = await Promise.all(
      (await workflows.listWorkflows()).workflows.map(async (workflow) => {
        const listed = await workflows.listWorkflowTasks({ name: workflow.name, results: true, ...page });
        return { workflow, tasks: listed.tasks };
      }),
    );
    const names = namesOf((await queues.listQueues()).queues).filter((name) => QUEUES.includes(name));
    const listed = await Promise.all(names.map((queue) => tasks.listTasks({ queue, ...page })));
    this.queues = new Map(names.map((name, index) => [name, listed[index].tasks]));
  }

  async createQueues(): Promise<void> {
    for (const name of QUEUES.filter((each) => !this.queues.has(each))) {
      const flowControl = name === ORDERED ? { ordered: true } : undefined;
      const queue = { name, mode: QueueMode.PULL, retry: { taskRetryLimit: 0 }, flowControl };
      await this.#call(`create ${name}`, this.servers.next.queues.putQueue({ queue, force: true }));
      this.model?.deletedQueues.delete(name);
    }
  }

  async create(): Promise<void> {
    const { random } = this;
    if (this.workflows.length >= MOST_WORKFLOWS || this.queues.size === 0) return;
    const name = `w${++this.#lastId}`;
    const items = this.#newItems([], random.pick([0, 2, 5, 6, 7, 8]));
    const [last] = random.percent(85) ? this.#newItems([], 1) : [];
    const [open, keepMs] = [random.percent(25), random.pick([4 * SECOND, 10 * SECOND, HOUR])];
    const request = { name, tasks: items.map(wire), onFinish: last && wire(last), open, keep: duration(keepMs) };
    this.#onFinishQueues.set(name, last?.queue);
    const said = `create ${name} ${JSON.stringify({ open, keepMs, items, last })}`;
    await this.#call(said, this.servers.next.workflows.createWorkflow(request), (model) =>
      model.create(name, items, last, open, keepMs),
    );
  }

  async add(): Promise<void> {
    const { workflow: { name } = { name: "" }, tasks = [] } = this.#someWorkflow(isRunning) ?? {};
    if (name === "" || this.queues.size === 0) return;
    const keys = tasks.map(({ workflowKey }) => workflowKey);
    const repeated = keys.slice(0, this.random.between(0, 1)).map((key) => this.items.get(key) as Item);
    const items = [...repeated, ...this.#newItems(keys, keys.length < MOST_TASKS ? this.random.between(0, 3) : 0)];
    const close = this.random.percent(30);
    const call = this.servers.next.workflows.addWorkflowTasks({ name, tasks: items.map(wire), close });
    await this.#call(`add ${name} ${JSON.stringify({ close, items })}`, call, (model) => model.add(name, items, close));
  }

  async lease(queue = this.#someQueue("due")): Promise<void> {
    if (queue === undefined) return;
    // An ordered queue may postpone a task by a few milliseconds to keep its place.
    if (queue === ORDERED && this.model) await this.advance(SECOND);
    const call = this.servers.next.tasks.leaseTasks({ queue, maxTasks: 1000, leaseDuration: duration(LEASE_MS) });
    const leased = (await verdict(call)) === "UNKNOWN_QUEUE" ? [] : (await call).tasks;
    const names = namesOf(leased).sort();
    this.log.push(`lease ${queue}: ${names}`);
    for (const task of leased) this.#leases.set(task.name, { queue, ...task });
    expect(names.filter((name) => this.completed.has(name))).toEqual([]);
    if (this.model) expect(names).toEqual(this.model.lease(queue, queue === ORDERED, names, LEASE_MS).sort());
  }

  complete = () => this.#endLease("completed");
  fail = () => this.#endLease("failed");

  async completeAll(): Promise<void> {
    while (this.#leases.size > 0) await this.complete();
  }

  async cancelTask(): Promise<void> {
    const key = this.#someTask();
    if (key === undefined) return;
    const method = this.random.pick(["cancelTask", "deleteTask"] as const);
    await this.#call(`${method} ${key.name}`, this.servers.next.tasks[method](key), (model) =>
      model.cancelTask(key.name, method === "deleteTask"),
    );
  }

  async cancelMany(): Promise<void> {
    const [name, tag] = [this.#someQueue(), this.random.pick(TAGS)];
    if (name === undefined) return;
    const { tasks, queues } = this.servers.next;
    const ways = {
      purge: [() => queues.purgeQueue({ name }), () => true],
      cancelTasks: [
        () => tasks.cancelTasks({ queue: name, tag }),
        (state: string, of: string) => isLive(state) && of === tag,
      ],
      deleteFailed: [() => tasks.deleteFailedTasks({ queue: name }), (state: string) => state === "failed"],
    } as const;
    const [way, [call, applies]] = this.random.pick(Object.entries(ways));
    await this.#call(`${way} ${name} ${tag}`, call(), (model) =>
      model.cancelWhere((task) => task.queue === name && applies(task.state, task.tag)),
    );
  }

  async deleteQueue(): Promise<void> {
    const name = this.#someQueue();
    if (name === undefined) return;
    await this.#call(`delete ${name}`, this.servers.next.queues.deleteQueue({ name }), (model) =>
      model.deleteQueue(name),
    );
    for (const [workflow, queue] of this.#onFinishQueues) if (queue === name) this.bereft.add(workflow);
  }

  async retryTasks(): Promise<void> {
    const { queue, name } = this.#someTask("failed") ?? {};
    if (name === undefined) return;
    const filter = this.random.pick<{ names?: string[]; tag?: string }>([{ names: [name] }, { tag: TAGS[0] }, {}]);
    const call = this.servers.next.tasks.retryFailedTasks({ queue, ...filter });
    await this.#call(`retry ${queue} ${JSON.stringify(filter)}`, call, (model) =>
      model.retryWhere(
        (task) =>
          task.queue === queue && (filter.tag ?? task.tag) === task.tag && (!filter.names || task.name === name),
      ),
    );
  }

  retryWorkflow = () => this.#control("retryWorkflow", ({ workflow }) => workflow.failed > 0);
  cancelWorkflow = () => this.#control("cancelWorkflow", isRunning);

  async advance(ms = this.random.pick([SECOND, 2 * SECOND, 2 * SECOND, 61 * MINUTE])): Promise<void> {
    this.log.push(`advance ${ms}`);
    await this.servers.advance(ms);
    // Maintenance passes over a queue that is in use, but a listing ends all the expired leases.
    if (ms >= LEASE_MS) await this.look().then(this.servers.settled);
    this.model?.advance(ms);
    this.model?.settle();
  }

  async step(): Promise<void> {
    this.log.push("step");
    await this.servers.step();
  }

  async restart(): Promise<void> {
    this.log.push("restart");
    await this.servers.restart();
  }

  /** Lowers the total storage limit to about what is in use, or far below, or lifts it. */
  async limit(share = this.random.pick([0.1, 1.05, 1000, 1000, 1000])): Promise<void> {
    const { queues } = this.servers.next;
    const limit = Math.ceil(share * (100 + Number((await queues.getStorage()).usedBytes)));
    const content = bytes(`total_storage_limit: ${limit}B\nqueue: []`);
    await this.#call(`limit ${limit}`, queues.applyConfig({ content }));
  }

  async #control(method: "retryWorkflow" | "cancelWorkflow", isApt: (seen: SeenWorkflow) => boolean): Promise<void> {
    const name = this.#someWorkflow(isApt)?.workflow.name;
    if (name === undefined) return;
    await this.#call(`${method} ${name}`, this.servers.next.workflows[method]({ name }), (model) =>
      model[method](name),
    );
  }

  async #endLease(state: "completed" | "failed"): Promise<void> {
    if (this.#leases.size === 0) return;
    const { queue, name, leaseToken } = this.random.pick([...this.#leases.values()]);
    this.#leases.delete(name);
    const { tasks } = this.servers.next;
    const outcome = await verdict(
      state === "failed"
        ? tasks.failTask({ queue, name, leaseToken })
        : tasks.deleteTask({ queue, name, leaseToken, result: bytes(name) }),
    );
    this.log.push(`${state} ${name}: ${outcome}`);
    if (state === "completed" && outcome === "OK") this.completed.add(name);
    if (this.model) expect(outcome === "OK").toBe(this.model.endLease(name, state));
  }

  async #call(said: string, call: Promise<unknown>, predict?: (model: WorkflowModel) => string): Promise<void> {
    const line = this.log.push(said) - 1;
    const outcome = await verdict(call);
    this.log[line] += `: ${outcome}`;
    if (this.model) expect(outcome).toBe(predict?.(this.model) ?? "OK");
    else expect(outcome).toMatch(REFUSALS);
  }

  #newItems(earlierKeys: readonly string[], count: number): Item[] {
    const { random } = this;
    const keys = [...earlierKeys];
    return times(count, () => {
      const [key, queue] = [`t${++this.#lastId}`, random.pick([...this.queues.keys()])];
      const after = [...new Set(times(keys.length && random.pick([0, 1, 1, 2, 2, 3]), () => random.pick(keys)))];
      const countdownMs = queue !== ORDERED && random.percent(10) ? 2 * SECOND : 0;
      const item = { key, queue, tag: random.pick(TAGS), after, always: random.percent(30), countdownMs };
      keys.push(key);
      this.items.set(key, item);
      return item;
    });
  }

  /** Most often picks one to which the operation applies. */
  #some<T>(all: readonly T[], isApt: (each: T) => boolean): T | undefined {
    const choices = this.random.percent(85) ? all.filter(isApt) : all;
    return choices.length === 0 ? undefined : this.random.pick(choices);
  }

  #someWorkflow(isApt: (seen: SeenWorkflow) => boolean): SeenWorkflow | undefined {
    return this.#some(this.workflows, isApt);
  }

  #someTask(state?: string): { queue: string; name: string } | undefined {
    const all = [...this.queues].flatMap(([queue, tasks]) => tasks.map((task) => ({ queue, task })));
    const found = this.#some(all, ({ task }) => (state ?? stateOf(task)) === stateOf(task));
    return found && { queue: found.queue, name: found.task.name };
  }

  #someQueue(state?: string): string | undefined {
    return this.#someTask(state)?.queue;
  }
}

export function isRunning({ workflow }: SeenWorkflow): boolean {
  return workflow.state === WorkflowState.RUNNING;
}

function wire({ key, queue, tag, after, always, countdownMs }: Item) {
  const countdown = countdownMs === 0 ? undefined : duration(countdownMs);
  return { key, queue, after: [...after], always, task: { name: key, tag, countdown } };
}
