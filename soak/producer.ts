import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, LeaseholdError } from "../dist/src/client/index.js";
import type { History } from "./history.js";
import { PULL, PUSH, type Role, verdictOf } from "./run.js";

// These producers give up after three seconds, so some of their enqueues have unknown outcomes.

interface Spec {
  readonly queue: string;
  readonly payload: string;
  readonly tag?: string;
}

/** An empty tag is the untagged tasks, which count as one tag. */
const TAGS = ["", "a", "b", "c", "d", "e"];

/** It is enough to keep a queue at its limits, and leaves most of the storage to the other queues. */
const BACKLOG = 40;

/** Enqueues on the plain queues, about as fast as the workers can follow. */
export async function produce({ history, random, addresses, isOver }: Role, nextTask: () => number): Promise<void> {
  const client = new Leasehold({ address: addresses, timeoutSeconds: 3 });
  while (!isOver()) {
    const tasks = Array.from({ length: random.between(1, 20) }, nextTask);
    const specs = tasks.map((task) => ({
      queue: random.percent(25) ? PUSH : PULL,
      // Neighbours, in this producer and in the others, often ask for the same name.
      name: random.percent(40) ? `name-${Math.floor(task / 40)}-${random.between(1, 30)}` : undefined,
      payload: String(task).padEnd(random.between(10, 1000), "."),
      countdownSeconds: random.percent(10) ? 0.3 : undefined,
    }));
    await enqueue(client, history, tasks, specs, random.percent(20));
    // Without a longer pause at the limit, these producers would take all the room that the other queues need.
    const isFull = history.enqueues.slice(-tasks.length).some(({ isOverLimit }) => isOverLimit);
    await sleep(random.between(0, isFull ? 1000 : 40));
  }
  await client.close();
}

/** Keeps a backlog in a queue with flow control. No task is scheduled, so their order is that of their arrival. */
export async function topUp(role: Role, queue: string, nextTask: () => number, mostPerCall = 30): Promise<void> {
  const { history, random, addresses, isOver } = role;
  const client = new Leasehold({ address: addresses, timeoutSeconds: 3 });
  while (!isOver()) {
    const found = await client.listQueues({ timeoutSeconds: 1 }).catch((error) => void verdictOf(error));
    if (found?.some(({ name, stats }) => name === queue && stats.tasks < BACKLOG)) {
      const tasks = Array.from({ length: random.between(1, mostPerCall) }, nextTask);
      const specs = tasks.map((task) => ({ queue, payload: String(task), tag: random.pick(TAGS) }));
      await enqueue(client, history, tasks, specs, false);
    }
    await sleep(random.between(0, 200));
  }
  await client.close();
}

async function enqueue(client: Leasehold, history: History, tasks: number[], specs: Spec[], atomic: boolean) {
  const start = Date.now();
  const results = await client.enqueueAll(specs, { atomic }).catch((error) => error.results);
  for (const [index, result] of results.entries()) {
    const error = result instanceof LeaseholdError ? result : undefined;
    const verdict = verdictOf(error);
    const isOverLimit = error?.reason === "STORAGE_LIMIT_EXCEEDED";
    const { queue, tag } = specs[index];
    const name = verdict === "ok" ? `${queue}/${result.name}` : undefined;
    const call = { task: tasks[index], start, end: Date.now(), batch: tasks[0] };
    history.enqueues.push({ ...call, verdict, name, isOverLimit, queue, tag });
  }
}
