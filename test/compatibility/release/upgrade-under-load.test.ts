import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { MINUTE } from "../../../src/core/time.js";
import { startHandler } from "../../support/handler.js";
import { type ServerProcess, scratchDirectory, spawnServe, startServerProcess } from "../../support/process.js";
import { QueueDriver, times } from "../../support/queue.js";
import { buildOf, EMPTY_STORE, releasedClientOf, useReleases, type Version } from "./release.js";

useReleases();

const QUEUE_FILE = `queue:
- { name: pull, mode: pull }
- { name: push, rate: 500/s, bucket_size: 100, retry_parameters: { min_backoff_seconds: 0.2, max_doublings: 0 } }`;
const QUEUES = ["pull", "push"];

/** A task's name ends with what becomes of it, so that every count has something to count at each step. */
const FATES = ["done", "done", "done", "done", "flaky", "failed", "retrying", "scheduled"];
const fateOf = (name: string) => name.split("-").at(-1);
const MAX_TASKS_PER_PRODUCER = 5000;
const PATIENTLY = { timeout: MINUTE };

/** Released producers, workers and a push handler, which keep a record of what they were told and what they did. */
async function prepareLoad(version: Version) {
  const [acknowledged, completed, attempted] = times(3, () => new Set<string>());
  function succeeds(name: string): boolean {
    const isDone = fateOf(name) === "done" || (fateOf(name) === "flaky" && attempted.has(name));
    attempted.add(name);
    if (isDone) completed.add(name);
    return isDone;
  }
  const handler = await startHandler(({ taskName, respond }) => respond(succeeds(taskName) ? 200 : 500));
  let isStopping = false;

  async function produce(addresses: string[], producer: number) {
    const client = releasedClientOf(addresses, { timeoutSeconds: 60 }, version);
    for (let count = 0; count < MAX_TASKS_PER_PRODUCER && !isStopping; count++) {
      const fate = FATES[count % FATES.length];
      const enqueues = QUEUES.map(async (queue) => {
        const name = `${queue}-${producer}-${count}-${fate}`;
        const retry = fate === "failed" ? { taskRetryLimit: 0 } : undefined;
        const countdownSeconds = fate === "scheduled" ? 3600 : 0;
        await client.queue(queue).enqueue({ name, payload: "x".repeat(count % 300), retry, countdownSeconds });
        acknowledged.add(name);
      });
      await Promise.all([...enqueues, sleep(20)]);
    }
  }

  function work(addresses: string[]) {
    const options = {
      concurrency: 8,
      leaseSeconds: 3,
      minBackoffSeconds: 0.2,
      maxBackoffSeconds: 1,
      onError: () => {},
    };
    return releasedClientOf(addresses, {}, version)
      .queue("pull")
      .work(({ name }) => {
        if (!succeeds(name)) throw new Error("out of order");
      }, options);
  }

  return {
    handlerUrl: handler.url,
    acknowledged,
    completed,
    /** Each server is the first choice of one producer and one worker. Returns the function that stops them. */
    start(addresses: string[]) {
      const choices = addresses.map((_, first) => [...addresses.slice(first), ...addresses.slice(0, first)]);
      const producing = Promise.all(choices.map(produce));
      // A failure is thrown when the load is stopped.
      producing.catch(() => {});
      const workers = choices.map(work);
      onTestFinished(() => {
        isStopping = true;
      });
      return async () => {
        isStopping = true;
        await Promise.all([producing, ...workers.map((worker) => worker.stop())]);
      };
    },
    async expectProgress() {
      for (const queue of QUEUES) {
        const count = () => [...completed].filter((name) => name.startsWith(queue)).length;
        await expect.poll(count, PATIENTLY).toBeGreaterThan(count() + 60);
      }
    },
  };
}

const driverOf = (server: ServerProcess, queue: string) =>
  new QueueDriver({ ...server, load: () => expect.unreachable() }, queue);
const bytesOf = (tasks: Task[]) => tasks.reduce((sum, { sizeBytes }) => sum + BigInt(sizeBytes), 0n);
const isLive = ({ state }: Task) => state !== TaskState.FAILED;

test.for([
  { version: "0.2.0", database: "PostgreSQL", size: 3 },
  { version: "0.1.0", database: "PostgreSQL", size: 2 },
  { version: "0.2.0", database: "SQLite", size: 1 },
] as const)(
  "$size of $version on $database are upgraded in turn under load, with nothing lost",
  { timeout: 5 * MINUTE },
  async (run) => {
    const load = await prepareLoad(run.version);
    const queueFile = join(scratchDirectory(), "queue.yaml");
    writeFileSync(queueFile, QUEUE_FILE);
    const store = EMPTY_STORE[run.database]();
    const args = ["--store", store, "--queues", queueFile, "--service", `default=${load.handlerUrl}`];
    const servers = await Promise.all(times(run.size, () => startServerProcess(args, buildOf(run.version))));
    const stopLoad = load.start(servers.map(({ grpcAddress }) => grpcAddress));
    await load.expectProgress();
    // The upgrade must have retrying tasks to count.
    const hasRetrying = async (queue: string) =>
      (await driverOf(servers[0], queue).pages()).flat().some((task) => isLive(task) && task.lastAttempt);
    for (const queue of QUEUES) await expect.poll(() => hasRetrying(queue), PATIENTLY).toBe(true);

    for (const [place, released] of servers.entries()) {
      expect((await released.stop()).status).toBe(0);
      servers[place] = await startServerProcess([...args, "--port", released.grpcAddress.split(":")[1]]);
      await load.expectProgress();
    }
    await stopLoad();

    const stored: Task[] = [];
    for (const queue of QUEUES) {
      const driver = driverOf(servers[0], queue);
      await driver.pause();
      // The worker of 0.1.0 waits out a backoff under a lease, and a released server may have left leases behind.
      await expect.poll(async () => (await driver.counts()).leased, PATIENTLY).toBe(0);
      const tasks = (await driver.pages({ pageSize: 1000 })).flat();
      stored.push(...tasks);
      const live = tasks.filter(isLive);
      const expected = {
        tasks: BigInt(live.length),
        failed: BigInt(tasks.length - live.length),
        retrying: BigInt(live.filter(({ lastAttempt }) => lastAttempt).length),
        bytes: bytesOf(live),
        doneLastHour: BigInt([...load.acknowledged].filter((name) => name.startsWith(queue)).length - tasks.length),
      };
      expect(Object.values(expected)).not.toContain(0n);
      for (const server of servers) expect(await driverOf(server, queue).stats()).toMatchObject(expected);
    }
    const accountedFor = new Set([...load.completed, ...stored.map(({ spec }) => spec?.name)]);
    expect([...accountedFor].sort()).toEqual([...load.acknowledged].sort());
    for (const server of servers) {
      expect(await server.queues.getStorage()).toMatchObject({
        usedBytes: bytesOf(stored.filter(isLive)),
        failedBytes: bytesOf(stored.filter((task) => !isLive(task))),
      });
      expect((await server.stop()).stderr).not.toMatch(/"level":("error"|50)/);
    }

    const refusal = { status: 1, stderr: expect.stringMatching(/has format 3, newer than .*: upgrade Leasehold/) };
    expect(await spawnServe(args, buildOf(run.version)).exited).toMatchObject(refusal);
  },
);
