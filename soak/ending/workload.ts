import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, type LeaseholdError } from "../../dist/src/client/index.js";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { bytes, type RpcError, seconds, text } from "../../test/support/rpc.js";
import { connectToEach } from "../connections.js";
import { KEPT, type Part, rareCases, verdictOf } from "../run.js";
import { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import { type EndedTask, type EndingHistory, endingCoverage } from "./checker.js";

const ACTORS = 6;
/** It outlasts any series of faults, so a wait that gives up is a violation. */
const WAIT_SECONDS = 180;

type Kind = "delete" | "cancel" | "fail";

/** The calls that are made at once to end a task. */
const PLANS: readonly (readonly Kind[])[] = [["delete"], ["cancel"], ["fail"], ...Array(4).fill(["cancel", "delete"])];

/** Each call of a plan starts up to this much later. A cancel has more to do, and would otherwise seldom win. */
const MOST_DELAY_MS = { cancel: 1, delete: 10, fail: 0 } as const;

const OUTCOME_OF_REASON: Record<string, string> = { TASK_CANCELLED: "cancelled", TASK_FAILED: "failed" };
const completedWith = (result: string): string => `completed with ${result}`;

/** Runs actors that end kept tasks while clients wait for them, and leaves their queue empty. */
export async function runEndings({ history, seed, addresses, meanwhile, drainMs }: Part<EndingHistory>): Promise<void> {
  // Each client knows one server, so that the checker knows where a wait was served.
  const clients = addresses.map((address) => new Leasehold({ address }));
  const queues = clients.map((client) => client.queue(KEPT));
  // The calls that end a task speak plain gRPC, because the client's repeats would hide which of them has won.
  const { call, close } = connectToEach(addresses);
  const waits: Promise<void>[] = [];
  let isOver = false;

  async function wait(task: EndedTask, server: number): Promise<void> {
    const start = Date.now();
    const outcome = await queues[server].wait(task.name, { timeoutSeconds: WAIT_SECONDS }).then(
      (done) => completedWith(done.text()),
      (error: LeaseholdError) => OUTCOME_OF_REASON[error.reason] ?? error.message,
    );
    task.waits.push({ server, start, end: Date.now(), outcome });
  }

  async function end(task: EndedTask, kind: Kind, server: number, leaseToken = ""): Promise<void> {
    const key = { queue: KEPT, name: task.name };
    const result = `the result of ${task.name}`;
    const start = Date.now();
    const response = await call<unknown>(server, ({ tasks }, options) => {
      if (kind === "cancel") return tasks.cancelTask(key, options);
      if (kind === "fail") return tasks.failTask({ leaseToken, permanent: true, ...key }, options);
      return tasks.deleteTask({ leaseToken, result: bytes(result), ...key }, options);
    });
    const error = response instanceof Error ? (response as RpcError) : undefined;
    const outcome = { delete: completedWith(result), cancel: "cancelled", fail: "failed" }[kind];
    const wasTooLate = error?.reason === "UNKNOWN_TASK" || error?.reason === "TASK_NOT_WAITING";
    task.endings.push({ server, start, end: Date.now(), outcome, verdict: verdictOf(error), wasTooLate });
  }

  /** Takes one task from its enqueue to its end. Its name is also its tag, so that no other actor leases it. */
  async function follow(name: string, random: SeededRandom): Promise<void> {
    const anyServer = (): number => random.between(0, addresses.length - 1);
    if ((await queues[anyServer()].enqueue({ name, tag: name }).then(() => "ok", verdictOf)) !== "ok") return;
    const task: EndedTask = { name, endings: [], waits: [] };
    history.tasks.push(task);
    waits.push(wait(task, anyServer()));

    const request = { queue: KEPT, tag: name, maxTasks: 1, leaseDuration: seconds(2) };
    const leased = await call(anyServer(), ({ tasks }, options) => tasks.leaseTasks(request, options));
    const token = leased instanceof Error ? undefined : leased.tasks[0]?.leaseToken;
    await sleep(random.between(0, random.percent(25) ? 1500 : 100));
    waits.push(wait(task, anyServer()));
    if (token !== undefined) {
      const calls = random.pick(PLANS).map(async (kind) => {
        await sleep(random.between(0, MOST_DELAY_MS[kind]));
        await end(task, kind, anyServer(), token);
      });
      await Promise.all(calls);
    }
    while (!task.endings.some(({ verdict }) => verdict === "ok") && !isSurelyOver(task)) {
      await sleep(200);
      await end(task, "cancel", anyServer());
    }
    // This wait may begin on a server that has started since the task ended.
    waits.push(sleep(random.between(1, 2000)).then(() => wait(task, anyServer())));
  }

  async function act(actor: number): Promise<void> {
    const random = new SeededRandom(seed, `ending/${actor}`);
    for (let count = 0; !isOver; count++) {
      await follow(`task-${actor}-${count}`, random);
      await sleep(random.between(0, 200));
    }
  }

  async function direct(): Promise<void> {
    await meanwhile();
    await waitFor(drainMs, async () => rareCases(endingCoverage(history)).length === 0);
    isOver = true;
  }

  async function storedOutcome(name: string): Promise<string> {
    const response = await call(0, ({ tasks }, options) => tasks.getTask({ queue: KEPT, name }, options));
    if (response instanceof Error) {
      return response.reason === "UNKNOWN_TASK" ? "gone" : sleep(200).then(() => storedOutcome(name));
    }
    const { state = TaskState.UNSPECIFIED, result } = response.task ?? {};
    return state === TaskState.COMPLETED ? completedWith(text(result)) : TaskState[state].toLowerCase();
  }

  await Promise.all([direct(), ...Array.from({ length: ACTORS }, (_, actor) => act(actor))]);
  await Promise.all(waits);
  for (const task of history.tasks) task.stored = await storedOutcome(task.name);
  // An enqueue with an unknown verdict may have left a live task.
  await queues[0].purge();
  close();
  await Promise.all(clients.map((client) => client.close()));
}

/** A race that both sides have lost is not believed, so that one more cancel shows whether the task was still live. */
function isSurelyOver({ endings }: EndedTask): boolean {
  const last = endings.at(-1);
  return last?.wasTooLate === true && endings.every((ending) => ending === last || ending.end < last.start);
}
