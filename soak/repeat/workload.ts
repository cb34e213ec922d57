import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, LeaseholdError, type Queue } from "../../dist/src/client/index.js";
import { collect } from "../collector.js";
import { type Part, REPEATED, verdictOf } from "../run.js";
import { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import { type RepeatHistory, repeatsAfterLoss } from "./checker.js";
import { openRoute, ROUTES, type RouteName } from "./routes.js";

/** It outlasts a silent link and any fault, so that nearly every enqueue gets a verdict. */
const TIMEOUT_SECONDS = 60;

/** A producer goes on making calls while earlier ones wait, up to this many. */
const MOST_OPEN_CALLS = 16;

/** A task's tag holds its number, in a form that can be found among the bytes that pass a link. */
const tagOf = (task: number): string => `<${task}>`;
const numbersIn = (text: string): number[] => Array.from(text.matchAll(/<(\d+)>/g), ([, task]) => Number(task));

/** Runs producers of unnamed tasks on links that lose responses, and leaves their queue empty. */
export async function runRepeats({ history, seed, addresses, meanwhile, drainMs }: Part<RepeatHistory>): Promise<void> {
  const over = new AbortController();
  const lastSentAt = new Map<number, number>();
  let tasks = 0;

  function noteSent(data: Buffer): void {
    for (const task of numbersIn(data.toString("latin1"))) lastSentAt.set(task, Date.now());
  }

  async function enqueue(client: RouteName, queue: Queue, random: SeededRandom): Promise<void> {
    const numbers = Array.from({ length: random.between(1, 4) }, () => tasks++);
    const specs = numbers.map((task) => ({ tag: tagOf(task) }));
    const results = await queue.enqueueAll(specs, { atomic: random.percent(10) }).catch((error) => error.results);
    for (const [index, task] of numbers.entries()) {
      const error = results[index] instanceof LeaseholdError ? results[index] : undefined;
      const name = error ? undefined : results[index].name;
      history.made.push({ task, client, verdict: verdictOf(error), name, lastSentAt: lastSentAt.get(task) });
      lastSentAt.delete(task);
    }
  }

  async function produce(name: RouteName): Promise<void> {
    const route = await openRoute(name, addresses, noteSent);
    const client = new Leasehold({ address: route.addresses, timeoutSeconds: TIMEOUT_SECONDS });
    const [random, faults] = ["calls", "faults"].map((part) => new SeededRandom(seed, `repeat/${name}/${part}`));
    const open = new Set<Promise<void>>();
    const disturbing = (async () => {
      while (!over.signal.aborted) {
        await route.disturb(faults, over.signal);
        // On a busy machine, faults that never waited for the repeats would leave most enqueues without a verdict.
        if (faults.percent(75)) await Promise.all(open);
      }
    })();
    while (!over.signal.aborted) {
      if (open.size < MOST_OPEN_CALLS) {
        const call = enqueue(name, client.queue(REPEATED), random).then(() => void open.delete(call));
        open.add(call);
      }
      // Calls come in bursts. Each is in a turn of its own, and so in a batch of its own behind those in flight.
      await sleep(random.percent(75) ? 0 : random.between(0, 300));
    }
    await Promise.all([disturbing, ...open]);
    await client.close();
    await route.close();
  }

  async function direct(): Promise<void> {
    await meanwhile();
    await waitFor(drainMs, async () => !Object.values(repeatsAfterLoss(history)).includes(0));
    over.abort();
  }

  const producers = Promise.all([direct(), ...(Object.keys(ROUTES) as RouteName[]).map(produce)]);
  await collect({
    addresses,
    queue: REPEATED,
    producers,
    pauseMs: () => 100,
    onListing(listed) {
      for (const { tag, name, eta } of listed)
        history.stored.push({ task: numbersIn(tag)[0], name, eta: eta.getTime() });
      return listed;
    },
  });
}
