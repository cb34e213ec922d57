import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Pool } from "undici";
import { end, outputOf, run } from "../../test/support/children.js";
import { payloadOf } from "../support/payloads.js";
import { type Server, startLeasehold } from "../support/server.js";
import { msTakenBy, type Samples, times } from "../support/statistics.js";
import { type StoreName, startOn } from "../support/stores.js";

export const PUSH = { leasehold: "push deliveries a second", undici: "bare undici requests a second" } as const;

export const deadOriginNames = (store: StoreName) =>
  ({
    parked: `${store}: pushes to another origin while 100,000 tasks wait for a dead one, against none`,
    inFront: `${store}: the same for 100,000 pushes, from when the dead origin's tasks fall due in front of them`,
    delay: `${store}: time until the first of those pushes, s`,
  }) as const;

const REQUESTS = 20_000;
const DEAD_TASKS = 100_000;
const UNLIMITED = { name: "default", rate: "1000000/s", bucket_size: 1_000_000 };
const CONNECTIONS = 64;

/** Round 0 only warms up. */
export async function measurePush(samples: Samples, rounds: number): Promise<void> {
  const { handler, url } = await startHandler();
  const server = await startLeasehold([UNLIMITED], { flags: [`--service=default=${url}`] });
  const pool = new Pool(url, { connections: CONNECTIONS });
  const senders = { [PUSH.leasehold]: () => pushMs(server), [PUSH.undici]: () => undiciMs(pool) };
  for (let round = 0; round <= rounds; round++) {
    for (const [name, send] of Object.entries(senders)) {
      const ms = await send();
      const seen = (await (await pool.request({ method: "GET", path: "/" })).body.json()) as Record<string, number>;
      if (seen.requests !== REQUESTS || seen.distinct !== REQUESTS) throw new Error(`${name}: ${JSON.stringify(seen)}`);
      if (round > 0) samples.add(name, (REQUESTS / ms) * 1000);
    }
  }
  await Promise.all([server.stop(), pool.close()]);
  await end(handler);
}

/** Two servers take turns, so that the machine's drift affects both alike. Only one of them has a dead origin. */
export async function measureDeadOrigin(samples: Samples, rounds: number, stores: readonly StoreName[]): Promise<void> {
  const { handler, url } = await startHandler();
  const flags = [`--service=default=${url}`, `--service=dead=${await closedPortUrl()}`, "--log-level=error"];
  for (const store of stores) {
    const names = deadOriginNames(store);
    const [usual, troubled] = await Promise.all([
      startOn(store, [UNLIMITED], { flags }),
      startOn(store, [UNLIMITED], { flags }),
    ]);
    await Promise.all([pushMs(usual), pushMs(troubled)]);
    await fill(troubled, DEAD_TASKS, "dead");
    const usualMs = await pushMs(usual, DEAD_TASKS);
    const inFrontMs = await pushMs(troubled, DEAD_TASKS, DEAD_TASKS, (ms) => samples.add(names.delay, ms / 1000));
    samples.add(names.inFront, usualMs / inFrontMs);
    for (let round = 0; round < rounds; round++) {
      samples.add(names.parked, (await pushMs(usual)) / (await pushMs(troubled, REQUESTS, DEAD_TASKS)));
    }
    await Promise.all([usual.stop(), troubled.stop()]);
  }
  await end(handler);
}

async function startHandler() {
  const handler = run(process.execPath, [fileURLToPath(new URL("../support/empty-handler.js", import.meta.url))], ".");
  const [url] = await outputOf(handler, /http:\S+/);
  return { handler, url };
}

async function closedPortUrl(): Promise<string> {
  const listener = createServer().listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), "close");
  return `http://127.0.0.1:${port}`;
}

/** Pauses the queue, and adds tasks to it. */
async function fill({ client }: Server, count: number, target?: string): Promise<void> {
  await client.queue().pause();
  await client.queue().enqueueAll(times(count, (index) => ({ payload: payloadOf(index), target })));
}

/** From resuming a full queue until only `left` tasks are left. `onFirst` gets the time until the first has gone. */
async function pushMs(server: Server, count = REQUESTS, left = 0, onFirst?: (ms: number) => void): Promise<number> {
  const queue = server.client.queue();
  const until = async (tasks: number): Promise<void> => {
    while ((await queue.get()).stats.tasks > tasks) await sleep(25);
  };
  await fill(server, count);
  const firstMs = await msTakenBy(() => queue.resume().then(() => until(left + count - 1)));
  onFirst?.(firstMs);
  return firstMs + (await msTakenBy(() => until(left)));
}

function undiciMs(pool: Pool): Promise<number> {
  let sent = 0;
  const send = async (): Promise<void> => {
    while (sent < REQUESTS) {
      const headers = { "x-appengine-taskname": String(sent) };
      await (await pool.request({ method: "POST", path: "/", headers, body: payloadOf(sent++) })).body.dump();
    }
  };
  return msTakenBy(() => Promise.all(times(CONNECTIONS, send)));
}
