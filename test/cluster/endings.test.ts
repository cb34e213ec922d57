import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, SECOND } from "../../src/core/time.js";
import { hold, startHandler } from "../support/handler.js";
import { KEEPING_QUEUES, KeptDriver } from "../support/kept.js";
import { sized, times } from "../support/queue.js";
import { bytes, verdict } from "../support/rpc.js";
import { type MemberOptions, startCluster } from "./cluster.js";

const { COMPLETED, CANCELLED } = TaskState;

async function startKeepingCluster(options: MemberOptions = {}) {
  const cluster = await startCluster({ queues: KEEPING_QUEUES, ...options });
  const [a, b, c] = cluster.all.map((member) => new KeptDriver(member, "jobs"));
  return { ...cluster, a, b, c };
}

// The clock stands still, so only a notification can end these waits.
test("a wait on one server ends for progress, an end or a purge on another", async () => {
  const { a, b, c, settled } = await startKeepingCluster();
  await a.add("completed", "cancelled", "purged");
  const held = await a.leaseOne();
  async function waitThrough(name: string, change: () => Promise<unknown>, seenProgress?: number) {
    const { response } = await b.beginWait(name, seenProgress);
    await settled();
    await change();
    return response;
  }
  expect(await waitThrough("completed", () => c.report(held, "half"), 0)).toMatchObject({ progress: bytes("half") });
  expect(await waitThrough("completed", () => c.complete(held, "done"))).toMatchObject({ result: bytes("done") });
  expect(await waitThrough("cancelled", () => c.cancel("cancelled"))).toMatchObject({ state: CANCELLED });
  expect(await verdict(waitThrough("purged", () => c.purge()))).toBe("UNKNOWN_TASK");
});

test("a poll ends the waits for tasks whose names did not fit in a notification", async () => {
  const { a, b, clock, settled } = await startKeepingCluster();
  const names = await a.add(...times(40, (index) => String(index).padEnd(500, "x")));
  const { response } = await b.beginWait(names.at(-1) as string);
  await settled();
  await a.cancelTag("");
  clock.advance(SECOND);
  expect((await response).state).toBe(CANCELLED);
});

test("a cancel that races a delete has one winner, which every server then shows", async () => {
  const { a, b, c } = await startKeepingCluster();
  await a.add(...times(40, (index) => (index % 2 ? {} : `task-${index}`)));
  const races = (await a.lease()).map(async (held) => {
    const [awaited, ...verdicts] = await Promise.all([
      a.wait(held.name, 60 * SECOND),
      verdict(b.cancel(held.name)),
      verdict(c.complete(held, "done")),
    ]);
    expect(verdicts).toEqual(awaited.state === COMPLETED ? ["TASK_NOT_WAITING", "OK"] : ["OK", "UNKNOWN_TASK"]);
    return awaited.state;
  });
  const completed = (await Promise.all(races)).filter((state) => state === COMPLETED).length;
  expect(await b.stats()).toMatchObject({ tasks: 0n, leased: 0n, bytes: 0n, doneLastHour: BigInt(completed) });
  expect(await c.names({ state: CANCELLED })).toHaveLength(40 - completed);
});

test("a cancel on one server breaks off another's push request", async () => {
  const handler = await startHandler(hold);
  const queues = "queue: [{ name: jobs, rate: 5/s }]";
  const { all, a, clock, settled } = await startKeepingCluster({ queues, handlerUrl: handler.url });
  await a.add("slow");
  const { closed } = await handler.nth(1);
  await settled();
  await all.find((member) => member.load().pushRequests === 0)?.tasks.cancelTask({ queue: "jobs", name: "slow" });
  clock.advance(5 * SECOND);
  await closed;
  expect(await verdict(a.get("slow"))).toBe("UNKNOWN_TASK");
});

test("servers that drop kept tasks at the same time drop each once, and no more than they must", async () => {
  const { a, b, clock, settled } = await startKeepingCluster({ policy: { finishedStorageLimitBytes: 1000 } });
  await a.add(...times(30, (index) => sized(`task-${index}`, 100)));
  await a.cancelTag("");
  for (const [ms, kept] of [
    [SECOND, 10],
    [HOUR, 0],
  ]) {
    await settled();
    clock.advance(ms);
    await settled();
    expect([(await b.names({ state: CANCELLED })).length, await b.finishedBytes()]).toEqual([kept, kept * 100]);
  }
});
