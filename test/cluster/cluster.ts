import pg from "pg";
import { expect, onTestFinished } from "vitest";
import { readQueueFile } from "../../src/config/queue-file.js";
import { DEFAULT_POLICY, type Policy } from "../../src/core/limits.js";
import { type Clock, ManualClock } from "../../src/core/runtime/clock.js";
import { launchOn } from "../support/launch.js";
import { createSchema } from "../support/postgres.js";
import { QueueDriver } from "../support/queue.js";
import { startRelay } from "../support/relay.js";
import { bytes, connect } from "../support/rpc.js";
import { START } from "../support/server.js";

export interface MemberOptions {
  /** The text of a queue file. Default: the pull queue `jobs`. */
  queues?: string;
  /** Where push tasks go. */
  handlerUrl?: string;
  clock?: Clock;
  policy?: Partial<Policy>;
}

export type Member = Awaited<ReturnType<typeof startMember>>;

/** The location of an empty store that is dropped when the test ends. */
export function sharedStore(): string {
  const { location, remove } = createSchema();
  onTestFinished(remove);
  return location;
}

export const schemaOf = (store: string): string => new URL(store).searchParams.get("schema") as string;

/** Takes a lock as an operator's session would, and holds it until `release`. */
export async function holdLock(store: string, sql: string) {
  const client = new pg.Client({ connectionString: store });
  await client.connect();
  onTestFinished(() => client.end());
  await client.query(`BEGIN; SET LOCAL search_path = ${client.escapeIdentifier(schemaOf(store))}; ${sql}`);
  const blocked = "SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))";
  return {
    waitedFor: () => expect.poll(async () => (await client.query(blocked)).rowCount).toBeGreaterThan(0),
    release: () => client.query("COMMIT"),
  };
}

/** One server in this process, which stops when the test ends. */
export async function startMember(store: string, options: MemberOptions = {}) {
  const { queues = "queue: [{ name: jobs, mode: pull }]", handlerUrl, clock = new ManualClock(START) } = options;
  const server = await launchOn(store, handlerUrl, {
    app: { queues: readQueueFile(bytes(queues), "queue.yaml").config },
    clock,
    policy: { ...DEFAULT_POLICY, shutdownGraceMs: 0, ...options.policy },
  });
  const connection = connect(server.address);
  onTestFinished(() => server.stop().finally(connection.close));
  const member = { ...server, ...connection };
  return {
    ...member,
    jobs: new QueueDriver(member, "jobs"),
    usedBytes: async () => Number((await member.queues.getStorage()).usedBytes),
    health: async () => (await fetch(`${server.httpUrl}/healthz`)).status,
  };
}

/** One server that reaches the store through a relay of its own, which can delay it or make it look frozen. */
export async function startRelayedMember(store: string, options: MemberOptions & { delayMs?: number } = {}) {
  const relay = await startRelay(store, options.delayMs);
  onTestFinished(relay.close);
  const member = await startMember(relay.store, options);
  await member.settled();
  return { ...member, relay };
}

/** Three servers, started at once on an empty store, with one clock that the test moves. */
export async function startCluster(options: Omit<MemberOptions, "clock"> = {}) {
  const store = sharedStore();
  const clock = new ManualClock(START);
  const start = () => startMember(store, { ...options, clock });
  const all = await Promise.all([start(), start(), start()]);
  const [a, b, c] = all;
  return { a, b, c, all, store, clock, settled: () => Promise.all(all.map((member) => member.settled())) };
}
