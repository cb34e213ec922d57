import { expect } from "vitest";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { WorkflowState } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { text } from "../rpc.js";
import { isRunning, ORDERED, QUEUES, type SeenWorkflow, stateOf, type WorkflowDriver } from "./driver.js";
import { type Item, isBroken, isLive, type ModelTask, type WorkflowModel } from "./model.js";

// Each check goes by what the driver saw when it last looked.

const sizeOf = (tasks: readonly Task[]): bigint => tasks.reduce((sum, { sizeBytes }) => sum + BigInt(sizeBytes), 0n);
const inState = (tasks: readonly Task[], state: string): Task[] => tasks.filter((task) => stateOf(task) === state);
const live = (tasks: readonly Task[]): Task[] => tasks.filter((task) => isLive(stateOf(task)));

export function checkAgainstModel({ workflows, queues }: WorkflowDriver, model: WorkflowModel): void {
  const shown = ({ name, state, at }: ModelTask) =>
    `${name} ${state === "due" && at > model.now ? "scheduled" : state}`;
  const seen = (task: Task) =>
    `${task.name} ${task.queue === ORDERED && task.state === TaskState.SCHEDULED ? "due" : stateOf(task)}`;
  expect(workflows.map(({ workflow }) => workflow.name)).toEqual([...model.flows.keys()].reverse());
  for (const [index, flow] of [...model.flows.values()].reverse().entries()) {
    const { workflow, tasks } = workflows[index];
    const onFinish = model.onFinishOf(flow);
    if (onFinish) onFinish.name ||= workflow.onFinish?.name ?? "";
    expect([flow.name, WorkflowState[workflow.state].toLowerCase(), workflow.open, ...tasks.map(seen)]).toEqual([
      flow.name,
      flow.state,
      flow.isOpen,
      ...model.tasksOf(flow).map(shown),
    ]);
    expect(workflow.onFinish && stateOf(workflow.onFinish)).toBe(onFinish?.state.replace("leased", "due"));
  }
  for (const [name, tasks] of queues) {
    const held = model.tasks.filter(({ queue, state }) => queue === name && (isLive(state) || state === "failed"));
    expect(tasks.map(seen).sort()).toEqual(held.map(shown).sort());
  }
}

/** Checks what must hold whenever no step is waiting. */
export async function checkSettled({ workflows, queues, items, completed, servers, bereft }: WorkflowDriver) {
  const inQueues = [...queues.values()].flat();
  for (const seen of workflows) {
    const { workflow, tasks } = seen;
    const { name, open, onFinish } = workflow;
    const counts = ["completed", "failed", "cancelled", "skipped"].map((each) => [each, inState(tasks, each).length]);
    expect(workflow).toMatchObject({ name, total: tasks.length, ...Object.fromEntries(counts) });
    expect(isRunning(seen), `${name} runs`).toBe(open || live(tasks).length > 0);
    const held = inState(inQueues, "blocked").filter((task) => task.workflow === name && task.workflowKey === "");
    if (!bereft.has(name)) expect(held.length, `on_finish of ${name}`).toBe(Number(isRunning(seen) && !!onFinish));

    const states = new Map(tasks.map((task) => [task.workflowKey, stateOf(task)]));
    for (const { workflowKey: key, result } of tasks) {
      const { after, always } = items.get(key) as Item;
      const before = after.map((parent) => states.get(parent) as string);
      const mustSkip = before.some(isBroken) && !always;
      const state = states.get(key);
      expect(text(result)).toBe(completed.has(key) ? key : "");
      if (state === "blocked") expect(before.some(isLive) && !mustSkip, `${key} is rightly blocked`).toBe(true);
      if (state === "skipped") expect(mustSkip, `${key} is rightly skipped`).toBe(true);
    }
  }

  for (const { name, stats } of (await servers.next.queues.listQueues()).queues) {
    const tasks = queues.get(name) ?? [];
    const counts = ["leased", "failed", "blocked"].map((state) => [state, BigInt(inState(tasks, state).length)]);
    const expected = { tasks: BigInt(live(tasks).length), bytes: sizeOf(live(tasks)), ...Object.fromEntries(counts) };
    expect(stats, `the statistics of ${name}`).toMatchObject(expected);
  }
  expect(await servers.next.queues.getStorage()).toMatchObject({
    usedBytes: sizeOf(live(inQueues)),
    failedBytes: sizeOf(inState(inQueues, "failed")),
  });
}

/** Checks what must hold between any two transactions. It has to see the state after each operation and each step. */
export class History {
  /** The tasks whose `after` have at some moment allowed them to run. */
  readonly #mayRun = new Set<string>();
  readonly #finishes = new Map<string, { count: number; wasRunning: boolean; released: Set<string> }>();

  constructor(private readonly driver: WorkflowDriver) {}

  check(): void {
    for (const seen of this.driver.workflows) {
      this.checkReleases(seen, true);
      this.#checkFinishes(seen);
    }
  }

  /** An `always` task may be released between two looks and its `after` retried, so `withAlways` needs every look. */
  checkReleases({ tasks }: SeenWorkflow, withAlways: boolean): void {
    // These are the states that the tasks would have if every step had run.
    const states = new Map<string, string>();
    for (const task of tasks) {
      const { key, after, always } = this.driver.items.get(task.workflowKey) as Item;
      const before = after.map((parent) => states.get(parent) as string);
      if (always ? !withAlways || !before.some(isLive) : before.every((state) => state === "completed")) {
        this.#mayRun.add(key);
      }
      const isWaiting = task.state === TaskState.BLOCKED || task.state === TaskState.SKIPPED;
      states.set(key, isWaiting ? (before.some(isBroken) && !always ? "skipped" : "blocked") : stateOf(task));
      if (!isWaiting && task.state !== TaskState.CANCELLED) expect(this.#mayRun.has(key), `${key} may run`).toBe(true);
    }
  }

  #checkFinishes(seen: SeenWorkflow): void {
    const { name, onFinish } = seen.workflow;
    const finishes = this.#finishes.get(name) ?? { count: 0, wasRunning: true, released: new Set() };
    this.#finishes.set(name, finishes);
    if (!isRunning(seen)) expect(live(seen.tasks), `the live tasks of ${name}`).toEqual([]);
    if (finishes.wasRunning && !isRunning(seen)) finishes.count++;
    finishes.wasRunning = isRunning(seen);
    if (onFinish === undefined || this.driver.bereft.has(name)) return;
    const stored = this.driver.queues
      .get(onFinish.queue)
      ?.filter((task) => task.workflow === name && !task.workflowKey);
    for (const task of [onFinish, ...(stored ?? [])]) if (stateOf(task) !== "blocked") finishes.released.add(task.name);
    expect(finishes.released.size, `the releases of on_finish of ${name}`).toBe(finishes.count);
  }
}

/** Checks that the store has nothing left of any workflow. */
export async function checkEmpty({ servers }: WorkflowDriver): Promise<void> {
  const { queues, tasks, store } = servers.next;
  expect(await queues.getStorage()).toMatchObject({ usedBytes: 0n, failedBytes: 0n, finishedBytes: 0n });
  for (const queue of QUEUES) {
    for (const state of [TaskState.UNSPECIFIED, TaskState.COMPLETED, TaskState.CANCELLED, TaskState.SKIPPED]) {
      expect((await tasks.listTasks({ queue, state })).tasks).toEqual([]);
    }
  }
  const none = { finished: 0, failed: 0 };
  const left = await store.write(({ workflows }) =>
    Promise.all([workflows.list(undefined, 2 ** 53, 1), workflows.lockDue(1), workflows.events(1), workflows.totals()]),
  );
  expect(left).toEqual([[], [], [], { held: none, settled: none }]);
}
