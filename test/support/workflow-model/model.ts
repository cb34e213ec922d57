import { HOUR } from "../../../src/core/time.js";

// The rules of workflows, written for clarity alone: every state is worked out afresh from the whole graph.

export type State = "blocked" | "due" | "leased" | "completed" | "failed" | "cancelled" | "skipped";

export const isLive = (state: string): boolean => ["blocked", "scheduled", "due", "leased"].includes(state);
export const isBroken = (state: string): boolean => ["failed", "cancelled", "skipped"].includes(state);

export interface Item {
  /** It is the task's name too. */
  readonly key: string;
  readonly queue: string;
  readonly tag: string;
  readonly after: readonly string[];
  readonly always: boolean;
  readonly countdownMs: number;
}

export interface ModelTask extends Item {
  /** It is empty for the `on_finish` of a repair, until the server has said what it is. */
  name: string;
  readonly flow: Flow;
  readonly isOnFinish: boolean;
  state: State;
  /** When it is due, or when its lease ends. */
  at: number;
  /** An ordered queue hands out the task with the lowest turn. */
  turn: number;
}

export interface Flow {
  readonly name: string;
  readonly keepMs: number;
  state: "running" | "completed" | "failed" | "cancelled";
  isOpen: boolean;
  isCancelled: boolean;
  activeAt: number;
  settledAt: number | undefined;
}

const isHeld = ({ isOnFinish, state }: ModelTask): boolean => isOnFinish && state === "blocked";

export class WorkflowModel {
  readonly flows = new Map<string, Flow>();
  readonly deletedQueues = new Set<string>();
  /** The rarer things that have happened. */
  readonly seen = new Set<string>();
  /** In the order in which they were added. */
  tasks: ModelTask[] = [];
  #turn = 0;

  constructor(public now: number) {}

  tasksOf(flow: Flow): ModelTask[] {
    return this.tasks.filter((task) => task.flow === flow && !task.isOnFinish);
  }

  onFinishOf(flow: Flow): ModelTask | undefined {
    return this.tasks.findLast((task) => task.flow === flow && task.isOnFinish);
  }

  create(name: string, items: readonly Item[], onFinish: Item | undefined, isOpen: boolean, keepMs: number): string {
    const status = { state: "running", isCancelled: false, activeAt: this.now, settledAt: undefined } as const;
    const flow = { name, keepMs, isOpen, ...status };
    this.flows.set(name, flow);
    this.add(name, items, false);
    if (onFinish) this.#store(flow, onFinish, true);
    return "OK";
  }

  add(name: string, items: readonly Item[], closes: boolean): string {
    const flow = this.flows.get(name) as Flow;
    const added = items.filter(({ key }) => this.#named(key) === undefined);
    if (flow.state !== "running") return added.length === 0 ? "OK" : "WORKFLOW_FINISHED";
    for (const item of added) this.#store(flow, item, false);
    Object.assign(flow, { isOpen: flow.isOpen && !closes, activeAt: this.now });
    return "OK";
  }

  /** Returns the tasks that a lease must hand out. Of those that an ordered tag released together, any may be first. */
  lease(queue: string, isOrdered: boolean, given: readonly string[], leaseMs: number): string[] {
    const inQueue = this.tasks.filter((task) => task.queue === queue);
    let due = inQueue.filter(({ state, at }) => state === "due" && at <= this.now);
    if (isOrdered) {
      const rank = ({ turn, name }: ModelTask): number => 2 * turn - Number(given.includes(name));
      const busyTags = new Set(inQueue.filter(({ state }) => state === "leased").map(({ tag }) => tag));
      due = due.sort((a, b) => rank(a) - rank(b)).filter(({ tag }) => !busyTags.has(tag) && busyTags.add(tag));
    }
    for (const task of due) Object.assign(task, { state: "leased", at: this.now + leaseMs });
    return due.map(({ name }) => name);
  }

  /** Returns whether the worker was in time. */
  endLease(name: string, state: "completed" | "failed"): boolean {
    const task = this.#named(name);
    if (task?.state !== "leased") return false;
    task.state = state;
    return true;
  }

  cancelTask(name: string, takesFailed: boolean): string {
    const task = this.#named(name) as ModelTask;
    if (isHeld(task) || (task.state === "failed" && !takesFailed)) return "TASK_NOT_WAITING";
    task.state = "cancelled";
    return "OK";
  }

  cancelWhere(isAsked: (task: ModelTask) => boolean): string {
    for (const task of this.tasks.filter(isAsked)) {
      if (isHeld(task) && !this.deletedQueues.has(task.queue)) continue;
      if (isLive(task.state) || task.state === "failed") task.state = "cancelled";
    }
    return "OK";
  }

  deleteQueue(name: string): string {
    this.deletedQueues.add(name);
    return this.cancelWhere(({ queue }) => queue === name);
  }

  cancelWorkflow(name: string): string {
    const flow = this.flows.get(name) as Flow;
    if (flow.state !== "running") return flow.isCancelled ? "OK" : "WORKFLOW_FINISHED";
    Object.assign(flow, { isCancelled: true, isOpen: false });
    for (const task of this.tasksOf(flow)) if (isLive(task.state)) task.state = "cancelled";
    return "OK";
  }

  retryWorkflow(name: string): string {
    const flow = this.flows.get(name) as Flow;
    const onFinish = this.onFinishOf(flow);
    if (flow.isCancelled && onFinish?.state !== "failed") return "WORKFLOW_FINISHED";
    this.retryWhere((task) => task.flow === flow && !task.isOnFinish);
    return this.retryWhere((task) => task === onFinish);
  }

  retryWhere(isAsked: (task: ModelTask) => boolean): string {
    for (const task of this.tasks.filter(isAsked)) {
      const { flow, isOnFinish } = task;
      if (task.state !== "failed" || (isOnFinish ? flow.state === "running" : flow.isCancelled)) continue;
      Object.assign(task, { state: "due", at: this.now, turn: this.#turn });
      if (isOnFinish) this.seen.add("on_finish was retried");
      else if (flow.state !== "running") this.#runAgain(flow);
    }
    return "OK";
  }

  advance(ms: number): void {
    this.now += ms;
    for (const flow of this.flows.values()) {
      if (flow.isOpen && !this.#hasLiveTask(flow) && flow.activeAt + HOUR <= this.now) {
        this.cancelWorkflow(flow.name);
      }
      if ((flow.settledAt ?? Infinity) + flow.keepMs > this.now) continue;
      this.flows.delete(flow.name);
      this.tasks = this.tasks.filter((task) => task.flow !== flow);
    }
    for (const flow of this.flows.values()) if (this.#hasLiveTask(flow)) flow.activeAt = this.now;
    for (const task of this.tasks) if (task.state === "leased" && task.at <= this.now) task.state = "failed";
  }

  /** Draws all the consequences of an operation. */
  settle(): void {
    for (const flow of this.flows.values()) {
      const tasks = this.tasksOf(flow);
      if (!flow.isCancelled) this.#follow(tasks);
      if (flow.state === "running" && !flow.isOpen && !this.#hasLiveTask(flow)) {
        const isComplete = tasks.every(({ state }) => state === "completed");
        flow.state = flow.isCancelled ? "cancelled" : isComplete ? "completed" : "failed";
        const onFinish = this.onFinishOf(flow);
        if (onFinish?.state === "blocked") this.#release(onFinish);
      }
      const isOver = flow.state !== "running" && !this.tasks.some((task) => task.flow === flow && isLive(task.state));
      flow.settledAt = isOver ? (flow.settledAt ?? this.now) : undefined;
    }
    this.#turn++;
  }

  #follow(tasks: readonly ModelTask[]): void {
    const statesBefore = ({ after }: ModelTask): State[] => after.map((key) => (this.#named(key) as ModelTask).state);
    for (const task of tasks) {
      if (task.state !== "skipped" || statesBefore(task).some(isBroken)) continue;
      task.state = "blocked";
      this.seen.add("a skipped task was blocked again");
    }
    for (const task of tasks) {
      if (task.state !== "blocked") continue;
      const states = statesBefore(task);
      if (this.deletedQueues.has(task.queue)) task.state = "cancelled";
      else if (states.some(isBroken) && !task.always) task.state = "skipped";
      else if (!states.some(isLive)) this.#release(task);
      if (task.state === "due" && states.some(isBroken)) this.seen.add("an always task ran after a broken one");
    }
  }

  #release(task: ModelTask): void {
    Object.assign(task, { state: "due", at: this.now + task.countdownMs, turn: this.#turn });
  }

  #runAgain(flow: Flow): void {
    flow.state = "running";
    const earlier = this.onFinishOf(flow);
    if (earlier === undefined || this.deletedQueues.has(earlier.queue)) return;
    if (earlier.state === "failed") earlier.state = "cancelled";
    this.#store(flow, { ...earlier, key: "" }, true);
    this.seen.add("on_finish was renewed");
  }

  #store(flow: Flow, item: Item, isOnFinish: boolean): void {
    this.tasks.push({ ...item, name: item.key, flow, isOnFinish, state: "blocked", at: 0, turn: 0 });
  }

  #hasLiveTask(flow: Flow): boolean {
    return this.tasksOf(flow).some(({ state }) => isLive(state));
  }

  #named(name: string): ModelTask | undefined {
    return this.tasks.find((task) => task.name === name);
  }
}
