import { setTimeout as sleep } from "node:timers/promises";
import { type LeasedTask, Leasehold, type Queue } from "../../dist/src/client/index.js";
import type { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import type { Stop } from "./history.js";

/**
 * Starts a worker, and stops it while its tasks are arriving or running. It has `tag` to itself and takes long leases,
 * so whatever is leased afterwards was left by this worker. Resolves with nothing if the tasks could not be listed.
 */
export async function stopMidway(
  queue: Queue,
  address: string,
  tag: string,
  random: SeededRandom,
): Promise<Stop | undefined> {
  const start = Date.now();
  const client = new Leasehold({ address });
  const errors: string[] = [];
  // Half of the workers begin with a run of quick tasks, and so have the slower ones in hand when they are stopped.
  const [concurrency, quickTasks] = random.percent(50) ? [4, 0] : [2, random.between(4, 16)];
  const runsByLeaseEnd = new Map<number, number>();
  let [handlerRuns, running, mostRunning] = [0, 0, 0];
  const handler = async ({ leaseExpires }: LeasedTask): Promise<void> => {
    runsByLeaseEnd.set(Number(leaseExpires), (runsByLeaseEnd.get(Number(leaseExpires)) ?? 0) + 1);
    mostRunning = Math.max(mostRunning, ++running);
    if (++handlerRuns > quickTasks) await sleep(random.between(0, 40));
    running--;
  };
  const onError = ({ message }: Error): void => void errors.push(message);
  const worker = client.queue(queue.name).work(handler, { tag, concurrency, leaseSeconds: 60, onError });
  await sleep(random.between(0, 100));
  // A full store or a fault may refuse some of these, which only gives the worker less to do.
  const specs = Array.from({ length: 12 + quickTasks }, () => ({ tag }));
  const enqueued = queue.enqueueAll(specs).catch(() => {});
  // Most workers are stopped in the middle of their work, and the others as their first tasks are on the way.
  if (random.percent(75)) await waitFor(2000, async () => handlerRuns > 0, 5);
  await sleep(random.between(0, 40));
  await worker.stop();
  // The server answers a cancelled poll at once. If its transaction was already running, it releases the tasks just after.
  const list = () => queue.listTasks({ tag, state: "leased" }).catch(() => undefined);
  await waitFor(3000, async () => !(await list())?.tasks.length, 100);
  const page = await queue.listTasks({ tag }).catch(() => undefined);
  const end = Date.now();
  await Promise.all([enqueued, client.close()]);
  if (page === undefined) return undefined;
  const leased = page.tasks.filter(({ state }) => state === "leased").map(({ name }) => name);
  const attempted = page.tasks
    .filter(({ state, attempts }) => state !== "leased" && attempts > 0)
    .map(({ name }) => name);
  const mostFromOneLease = Math.max(0, ...runsByLeaseEnd.values());
  return { start, end, handlerRuns, errors, leased, attempted, concurrency, mostRunning, mostFromOneLease };
}
