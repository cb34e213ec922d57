import { setTimeout as sleep } from "node:timers/promises";
import { readQueueFile } from "../../src/config/queue-file.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import type { RunningServer } from "../../src/server.js";
import { launchOn } from "../../test/support/launch.js";
import { type Relay, startRelay } from "../../test/support/relay.js";
import { bytes, type Connection, connect, duration } from "../../test/support/rpc.js";
import { startPostgres } from "../support/postgres.js";
import { type Samples, times } from "../support/statistics.js";

// What calls cost PostgreSQL, as a relay counts it. The server's clock stands still, so no maintenance runs. Its watch
// on the database still polls in real time, which can add to a count, so each count is the least of a few tries.

const TRIES = 3;
/** The delay keeps the statements that are sent together from being overtaken by the first one's result. */
const DELAY_MS = 20;
const WORKERS = 300;

const QUEUES = [
  { name: "plain", mode: "pull" },
  { name: "fair", mode: "pull", flow_control: { fair: true } },
];

type Server = RunningServer & Connection;
type Work = () => Promise<unknown>;
type LeaseFields = { tag?: string; groupByTag?: boolean; maxTasks?: number };

interface Cost {
  readonly of: string;
  readonly unit: keyof Relay["counts"];
  readonly most: number;
  /** Prepares the empty queues, and returns the work that is counted. */
  prepare(server: Server): Promise<Work>;
}

const UNITS = { roundTrips: "round trips", transactions: "transactions", statements: "statements" } as const;

export const costName = ({ of, unit }: Cost): string => `PostgreSQL: ${UNITS[unit]} for ${of}`;

export const COSTS: readonly Cost[] = [
  { of: "an enqueue", unit: "roundTrips", most: 2, prepare: enqueue("plain") },
  { of: "a delete with a lease", unit: "roundTrips", most: 2, prepare: deleteWithLease("plain") },
  { of: "an enqueue on a fair queue", unit: "roundTrips", most: 3, prepare: enqueue("fair") },
  { of: "a delete with a lease on a fair queue", unit: "roundTrips", most: 7, prepare: deleteWithLease("fair") },
  waitingWorkers("no tag", 3, () => ({})),
  waitingWorkers("a tag each", 8, (n) => ({ tag: `tag-${n}` })),
  waitingWorkers("group_by_tag", 3, () => ({ groupByTag: true })),
  waitingWorkers("group_by_tag and room for more", 10, () => ({ groupByTag: true, maxTasks: 10 })),
  // A request for one tag and a request for any tag cannot share a query, so each change of kind costs a round.
  waitingWorkers("a mix", 60, (n) => [{}, { tag: `tag-${n}` }, { groupByTag: true }][n % 3]),
  {
    of: "100 reads of all queues at once",
    // Each read has one transaction of its own. If they did not share a search for expired leases, there would be 200.
    unit: "transactions",
    most: 140,
    prepare: async (server) => () => Promise.all(times(100, () => server.queues.getStorage({}))),
  },
  {
    of: "a listing of 500 tasks with their payloads",
    unit: "statements",
    most: 20,
    async prepare(server) {
      await addTagged(server, "plain", 500);
      return () => server.tasks.listTasks({ queue: "plain", pageSize: 1000, payloadPreviews: true });
    },
  },
];

export async function measureDatabaseWork(samples: Samples): Promise<void> {
  const postgres = await startPostgres();
  const relay = await startRelay(postgres.url, DELAY_MS);
  const queues = readQueueFile(bytes(JSON.stringify({ queue: QUEUES })), "queue.yaml").config;
  const running = await launchOn(relay.store, undefined, { app: { queues }, clock: new ManualClock(Date.now()) });
  const server = { ...running, ...connect(running.address) };
  try {
    for (const cost of COSTS) {
      const counts: number[] = [];
      while (counts.length < TRIES) {
        for (const { name } of QUEUES) await server.queues.purgeQueue({ name });
        const work = await cost.prepare(server);
        await server.settled();
        const before = relay.counts[cost.unit];
        await work();
        counts.push(relay.counts[cost.unit] - before);
      }
      samples.add(costName(cost), Math.min(...counts));
    }
  } finally {
    server.close();
    await server.stop();
    relay.close();
    await postgres.remove();
  }
}

function addTagged({ tasks }: Connection, queue: string, count: number): Promise<unknown> {
  return tasks.enqueueTasks({ requests: times(count, (n) => ({ queue, task: { tag: `tag-${n}` } })) });
}

function enqueue(queue: string): Cost["prepare"] {
  return async (server) => {
    // The first call after a purge reads the queue's definition again.
    await addTagged(server, queue, 1);
    return () => addTagged(server, queue, 1);
  };
}

function deleteWithLease(queue: string): Cost["prepare"] {
  return async (server) => {
    await addTagged(server, queue, 2);
    const lease = { queue, maxTasks: 1, leaseDuration: duration(60_000) };
    const [{ name, leaseToken }] = (await server.tasks.leaseTasks(lease)).tasks;
    return () => server.tasks.leaseTasks({ ...lease, delete: [{ queue, name, leaseToken }] });
  };
}

function waitingWorkers(kind: string, most: number, fields: (n: number) => LeaseFields): Cost {
  return {
    of: `serving ${WORKERS} waiting workers with ${kind}`,
    unit: "transactions",
    most,
    async prepare(server) {
      const lease = { queue: "plain", maxTasks: 1, leaseDuration: duration(60_000), wait: duration(60_000) };
      const polls = times(WORKERS, (n) => server.tasks.leaseTasks({ ...lease, ...fields(n) }));
      while (server.load().waitingLeases < WORKERS) await sleep(DELAY_MS);
      return () => Promise.all([addTagged(server, "plain", WORKERS), ...polls]);
    },
  };
}
