import { setTimeout as sleep } from "node:timers/promises";
import { type LeasedTask, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { type Workflow, WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { bytes, seconds, text } from "../../test/support/rpc.js";
import { connectToEach, type Request } from "../connections.js";
import type { Handler } from "../handler.js";
import { type Part, WORKFLOW_PULL, WORKFLOW_PUSH } from "../run.js";
import { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import { type FollowedWorkflow, type Run, rareWorkflowCases, type WorkflowHistory } from "./checker.js";
import { type PlannedTask, planOf } from "./plan.js";

export interface WorkflowWorkload extends Part<WorkflowHistory> {
  readonly handler: Handler;
}

const ACTORS = 6;
const WORKERS = 6;
const STATUS_OF_OUTCOME = { succeeded: 200, failed: 500, "gave up": 422 } as const;
/** These refusals say that it is too late for a cancel or an addition. After any other, the call is repeated. */
const TOO_LATE = ["WORKFLOW_FINISHED", "TASK_NOT_WAITING", "UNKNOWN_TASK"];

const queueOf = (isPush: boolean): string => (isPush ? WORKFLOW_PUSH : WORKFLOW_PULL);

/** Runs actors that follow workflows from their creation to their last finish, and leaves their queues empty. */
export async function runWorkflows(workload: WorkflowWorkload): Promise<void> {
  const { history, seed, addresses, handler, meanwhile, drainMs } = workload;
  const { call, close } = connectToEach(addresses);
  const chance = new SeededRandom(seed, "workflow/handlers");
  let [runs, isOver, isDrained, deadline] = [0, false, false, Infinity];

  /** Repeats a call, each time on a random server. Returns nothing if it came too late, or the soak has given up. */
  async function insist<T>(request: Request<T>): Promise<T | undefined> {
    do {
      const response = await call(chance.between(0, addresses.length - 1), request);
      if (!(response instanceof Error)) return response;
      if (TOO_LATE.includes(response.reason as string)) break;
      await sleep(200);
    } while (Date.now() < deadline);
    return undefined;
  }

  /** A payload names the workflow and the key, so that the record does not rest on what the server says of a task. */
  function itemsOf({ name }: FollowedWorkflow, tasks: readonly PlannedTask[]) {
    return tasks.map(({ key, after, always, isPush }) => {
      const task = { name: `${name}-${key}`, payload: bytes(`${name} ${key}`) };
      return { key, after: [...after], always, queue: queueOf(isPush), task };
    });
  }

  function add(workflow: FollowedWorkflow, tasks: readonly PlannedTask[]): Promise<unknown> {
    const request = { name: workflow.name, tasks: itemsOf(workflow, tasks), close: true };
    return insist(({ workflows }, options) => workflows.addWorkflowTasks(request, options));
  }

  async function handle(payload: string, taskName: string): Promise<Run> {
    const start = Date.now();
    const [name, key] = payload.split(" ");
    const workflow = history.workflows.find((each) => each.name === name) as FollowedWorkflow;
    const { event, victim, eventAt } = workflow;
    const isDoomed = key === victim && (event === "failure" || (event.endsWith("retry") && eventAt === undefined));
    const outcome = isDoomed ? "gave up" : chance.percent(10) ? "failed" : "succeeded";
    const run: Run = { key: key ?? taskName, result: `run ${runs++}`, outcome, start, end: Infinity };
    (key === undefined ? workflow.onFinishRuns : workflow.runs).push(run);
    const added = workflow.tasks.filter(({ addedBy }) => key !== undefined && addedBy === key);
    if (added.length > 0 && (await add(workflow, added)) === undefined) {
      workflow.refusedKeys = [...(workflow.refusedKeys ?? []), ...added.map((task) => task.key)];
    }
    await sleep(chance.between(1, 60));
    return Object.assign(run, { end: Date.now() });
  }

  async function get({ name }: FollowedWorkflow, waitSeconds: number): Promise<Workflow | undefined> {
    const request = { name, wait: seconds(waitSeconds) };
    return (await insist(({ workflows }, options) => workflows.getWorkflow(request, options)))?.workflow;
  }

  async function awaitFinish(workflow: FollowedWorkflow): Promise<Workflow | undefined> {
    while (Date.now() < deadline) {
      const found = await get(workflow, 1);
      if (found !== undefined && found.state !== WorkflowState.RUNNING) {
        const state = WorkflowState[found.state].toLowerCase();
        workflow.finishes.push({ state, seenAt: Date.now(), onFinish: found.onFinish?.name });
        return found;
      }
    }
    return undefined;
  }

  async function create(workflow: FollowedWorkflow, random: SeededRandom): Promise<void> {
    const { name } = workflow;
    const given = workflow.tasks.filter(({ addedBy }) => addedBy === undefined);
    // A workflow that grows is not opened, because its new tasks may come after any of the given ones.
    const open = given.length === workflow.tasks.length && random.percent(40);
    const first = open ? random.between(0, given.length) : given.length;
    const onFinish = { queue: queueOf(random.percent(30)), task: { payload: bytes(name) } };
    const request = { name, requestId: name, tasks: itemsOf(workflow, given.slice(0, first)), onFinish, open };
    await insist(({ workflows }, options) => workflows.createWorkflow(request, options));
    workflow.createdAt = Date.now();
    if (open) await sleep(random.between(0, 200)).then(() => add(workflow, given.slice(first)));
  }

  async function follow(workflow: FollowedWorkflow, random: SeededRandom): Promise<void> {
    const { name, event, victim, tasks } = workflow;
    const queue = queueOf(tasks.some(({ key, isPush }) => key === victim && isPush));
    const task = `${name}-${victim}`;
    const retry = random.pick<Request<unknown>>([
      ({ workflows }, options) => workflows.retryWorkflow({ name }, options),
      ({ tasks }, options) => tasks.retryFailedTasks({ queue, names: [task] }, options),
    ]);
    const interfere = (request: Request<unknown>): Promise<unknown> => {
      workflow.eventAt ??= Date.now();
      return insist(request);
    };

    await create(workflow, random);
    await sleep(random.between(0, 150));
    if (event === "cancel") await interfere(({ workflows }, options) => workflows.cancelWorkflow({ name }, options));
    if (event === "cancel of a task")
      await interfere(({ tasks }, options) => tasks.cancelTask({ queue, name: task }, options));
    if (event === "early retry") await interfere(retry);
    const finished = await awaitFinish(workflow);
    if (event.endsWith("retry") && finished?.state === WorkflowState.FAILED) {
      await interfere(retry);
      await awaitFinish(workflow);
    }
  }

  async function act(actor: number): Promise<void> {
    const random = new SeededRandom(seed, `workflow/${actor}`);
    for (let count = 0; !isOver; count++) {
      const plan = planOf(actor + count, random);
      const workflow = { name: `workflow-${actor}-${count}`, runs: [], onFinishRuns: [], finishes: [], ...plan };
      history.workflows.push(workflow);
      await follow(workflow, random);
      await readBack(workflow);
      await sleep(random.between(0, 300));
    }
  }

  async function direct(): Promise<void> {
    await meanwhile();
    await waitFor(drainMs, async () => rareWorkflowCases(history).length === 0);
    [isOver, deadline] = [true, Date.now() + drainMs];
  }

  async function readBack(workflow: FollowedWorkflow): Promise<void> {
    const found = await get(workflow, 0);
    const request = { name: workflow.name, results: true };
    const listed = await insist(({ workflows }, options) => workflows.listWorkflowTasks(request, options));
    if (found === undefined || listed === undefined) return;
    const tasks = listed.tasks.map(({ workflowKey, state, result }) => [
      workflowKey,
      { state: TaskState[state].toLowerCase(), result: text(result) },
    ]);
    workflow.stored = { state: WorkflowState[found.state].toLowerCase(), tasks: Object.fromEntries(tasks) };
  }

  async function areQueuesEmpty(): Promise<boolean> {
    const listed = await insist(({ queues }, options) => queues.listQueues({}, options));
    const own = listed?.queues.filter(({ name }) => name === WORKFLOW_PULL || name === WORKFLOW_PUSH);
    return own?.every(({ stats }) => Number(stats?.tasks) === 0) ?? false;
  }

  /** It speaks plain gRPC, because a task that `work()` runs alone would hold up all the soak's other workers. */
  async function work(server: number): Promise<void> {
    const request = { queue: WORKFLOW_PULL, maxTasks: 3, leaseDuration: seconds(3), wait: seconds(1) };
    async function attempt({ name, payload, leaseToken }: LeasedTask): Promise<void> {
      const { outcome, result } = await handle(text(payload), name);
      const lease = { queue: WORKFLOW_PULL, name, leaseToken };
      await call<unknown>(server, ({ tasks }, options) =>
        outcome === "succeeded"
          ? tasks.deleteTask({ result: bytes(result), ...lease }, options)
          : tasks.failTask({ permanent: outcome === "gave up", ...lease }, options),
      );
    }
    while (!isDrained) {
      const leased = await call(server, ({ tasks }, options) => tasks.leaseTasks(request, options));
      await (leased instanceof Error ? sleep(200) : Promise.all(leased.tasks.map(attempt)));
    }
  }

  handler.onWorkflowTask = async (body, request, response) => {
    const { outcome, result } = await handle(body, request.headers["x-appengine-taskname"] as string);
    const headers = outcome === "gave up" ? { "X-Leasehold-Permanent-Failure": "true" } : {};
    response.writeHead(STATUS_OF_OUTCOME[outcome], headers).end(result);
  };
  const workers = Array.from({ length: WORKERS }, (_, worker) => work(worker % addresses.length));
  await Promise.all([direct(), ...Array.from({ length: ACTORS }, (_, actor) => act(actor))]);
  // An `on_finish` that is left, or is one too many, gets its chance to run.
  await waitFor(drainMs, areQueuesEmpty);
  for (const workflow of history.workflows) await readBack(workflow);
  isDrained = true;
  await Promise.all(workers);
  close();
}
