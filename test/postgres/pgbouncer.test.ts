import { beforeEach, expect, onTestFinished, test } from "vitest";
import { readQueueFile } from "../../src/config/queue-file.js";
import { startHandler } from "../support/handler.js";
import { KeptDriver } from "../support/kept.js";
import { launchOn } from "../support/launch.js";
import { freshDatabase } from "../support/postgres.js";
import { QueueDriver, times } from "../support/queue.js";
import { bytes, connect, text } from "../support/rpc.js";
import { PGBOUNCER, startPgBouncer } from "./pgbouncer.js";

const QUEUES = `
queue:
- { name: jobs, mode: pull, keep_finished: 1h }
- { name: mail, rate: 500/s, bucket_size: 100, retry_parameters: { min_backoff_seconds: 0.01 } }
`;

beforeEach(({ skip }) => skip(PGBOUNCER === undefined, "pgbouncer is not installed"));

/** In this process, so that a test can see when a long poll is held. */
async function startServer(store: string, handlerUrl: string) {
  const server = await launchOn(store, handlerUrl, {
    app: { queues: readQueueFile(bytes(QUEUES), "queue.yaml").config },
  });
  const { tasks, queues, close } = connect(server.address);
  onTestFinished(() => server.stop().finally(close));
  const driven = { tasks, queues, load: () => server.load() };
  return {
    jobs: new KeptDriver(driven, "jobs"),
    mail: new QueueDriver(driven, "mail"),
    usedBytes: async () => Number((await queues.getStorage()).usedBytes),
  };
}

/** Two servers that start at once on an empty database behind PgBouncer. */
async function startPair() {
  const store = await startPgBouncer(await freshDatabase());
  const handler = await startHandler();
  const [first, second] = await Promise.all([startServer(store, handler.url), startServer(store, handler.url)]);
  return { first, second, handler };
}

test("each pull task goes to one worker, whichever server it asks", async () => {
  const { first, second } = await startPair();
  const names = await first.jobs.add(...times(40, (index) => `task-${index}`));

  const batches = await Promise.all(times(8, (index) => (index % 2 ? first : second).jobs.lease({ maxTasks: 5 })));
  const held = batches.flat();
  expect(held.map((task) => task.name).sort()).toEqual(names.sort());

  await Promise.all(held.map((task) => second.jobs.finish(task)));
  expect(await first.usedBytes()).toBe(0);
});

test("a long poll wakes for a task that is enqueued on the other server", async () => {
  const { first, second } = await startPair();
  for (const [index, { jobs }] of [first, second].entries()) {
    const { response } = await (index === 0 ? second : first).jobs.poll();
    await jobs.add(`task-${index}`);
    expect(await response).toEqual([`task-${index}`]);
  }
});

test("a wait ends for progress and for a result that reach the other server", async () => {
  const { first, second } = await startPair();
  await first.jobs.add("a");
  const [forProgress, forEnd] = [await second.jobs.beginWait("a", 0), await second.jobs.beginWait("a")];
  const held = await first.jobs.leaseOne();
  await first.jobs.report(held, "half");
  expect(text((await forProgress.response).progress)).toBe("half");
  await first.jobs.complete(held, "done");
  expect(text((await forEnd.response).result)).toBe("done");
});

test("push tasks are sent once each, and again after a failure", async () => {
  const { first, second, handler } = await startPair();
  handler.behaviour = (delivery) => delivery.respond(handler.deliveries.length === 1 ? 500 : 200);
  const bodies = times(20, (index) => `mail ${index}`);
  await Promise.all(bodies.map((body, index) => (index % 2 ? first : second).mail.enqueue({ payload: bytes(body) })));

  await expect.poll(first.usedBytes).toBe(0);
  const [, ...accepted] = handler.deliveries.map((delivery) => text(delivery.body));
  expect(accepted.sort()).toEqual(bodies.sort());
});
