import pg from "pg";
import { expect, onTestFinished } from "vitest";
import { readQueueFile } from "../../src/config/queue-file.js";
import { launchOn } from "../support/launch.js";
import { QueueDriver } from "../support/queue.js";
import { bytes, connect, verdict } from "../support/rpc.js";

/** Runs statements as an operator would, on a connection of their own, and returns the first column of the last. */
export async function psql(url: string, ...statements: string[]): Promise<unknown[]> {
  const client = new pg.Client(url);
  await client.connect();
  try {
    let rows: unknown[][] = [];
    for (const text of statements) ({ rows } = await client.query({ text, rowMode: "array" }));
    return rows.map(([value]) => value);
  } finally {
    await client.end();
  }
}

/** Changes a setting of a running PostgreSQL, and waits until it has been reloaded. */
export async function reconfigure(url: string, name: string, value: string): Promise<void> {
  await psql(url, `ALTER SYSTEM SET ${name} = '${value}'`, "SELECT pg_reload_conf()");
  await expect.poll(() => psql(url, `SHOW ${name}`)).toEqual([value]);
}

export const storedNames = (url: string) => psql(url, "SELECT name FROM leasehold.tasks ORDER BY id");

/** A server with the pull queue `jobs`, and what an operator sees of it: its readiness and its log. */
export async function startOperated(store: string) {
  const causes: string[] = [];
  const warnings: string[] = [];
  const ignore = () => {};
  const server = await launchOn(store, undefined, {
    app: { queues: readQueueFile(bytes("queue: [{ name: jobs, mode: pull }]"), "queue.yaml").config },
    log: {
      debug: ignore,
      info: ignore,
      warn: ({ cause }, message) => void warnings.push(`${message}: ${cause}`),
      error: (fields: object) => void ("cause" in fields && causes.push(String(fields.cause))),
    },
  });
  const connection = connect(server.address);
  onTestFinished(() => server.stop().finally(connection.close));
  const jobs = new QueueDriver({ ...server, ...connection }, "jobs");
  const readiness = async () => (await fetch(`${server.httpUrl}/readyz`)).status;
  const expectLogged = (cause: string) => expect.poll(() => causes.join("\n"), { timeout: 30_000 }).toContain(cause);
  return {
    address: server.address,
    jobs,
    warnings,
    stop: server.stop,
    expectLogged,
    expectReady: () => expect.poll(readiness, { interval: 50 }).toBe(200),
    /** Waits for the log to name the cause, and checks that the server then refuses work. */
    async expectOutage(cause: string) {
      await expectLogged(cause);
      expect(await readiness()).toBe(503);
      expect(await verdict(jobs.enqueue())).toBe("TRANSIENT_ERROR");
    },
  };
}
