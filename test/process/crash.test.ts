import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import type { Task } from "../../gen/leasehold/v1/task_pb.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { hold, startHandler } from "../support/handler.js";
import { launchOn } from "../support/launch.js";
import { scratchDirectory, startServerProcess } from "../support/process.js";
import { RpcError, seconds, type Tasks } from "../support/rpc.js";

const QUEUES = `
queue:
- name: work
  mode: pull
- name: default
  rate: 5/s
  retry_parameters:
    task_retry_limit: 0
`;
const queue = "work";

function directoryWithQueues() {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, "queue.yaml"), QUEUES);
  return cwd;
}

async function listAll(tasks: Tasks, pageToken = ""): Promise<Task[]> {
  const page = await tasks.listTasks({ queue, pageSize: 1000, pageToken });
  return page.nextPageToken === "" ? page.tasks : [...page.tasks, ...(await listAll(tasks, page.nextPageToken))];
}

describe("after kill -9", () => {
  test("under load, every acknowledged task is there, no deleted one is back, and the account is exact", async () => {
    const cwd = directoryWithQueues();
    const server = await startServerProcess([], { cwd });
    const acknowledged = new Set<string>();
    const deleting = new Set<string>();
    const deleted = new Set<string>();

    /** Adds more than it deletes, and kills the server straight after a response, with the others' calls under way. */
    async function work() {
      for (let round = 0; round < 1000; round++) {
        const requests = [0, 100, 5000].map((size) => ({ queue, task: { payload: new Uint8Array(size) } }));
        for (const { name } of (await server.tasks.enqueueTasks({ requests })).results) acknowledged.add(name);
        const leased = await server.tasks.leaseTasks({ queue, maxTasks: 2, leaseDuration: seconds(60) });
        for (const { name, leaseToken } of leased.tasks) {
          deleting.add(name);
          await server.tasks.deleteTask({ queue, name, leaseToken });
          if (deleted.add(name).size === 200) server.signal("SIGKILL");
        }
      }
    }
    const workers = await Promise.allSettled(Array.from({ length: 16 }, work));
    for (const worker of workers) expect(worker).toEqual({ status: "rejected", reason: expect.any(RpcError) });
    expect(deleted.size).toBeGreaterThanOrEqual(200);
    expect((await server.exited).status).toBeNull();

    const restarted = await startServerProcess([], { cwd });
    const stored = await listAll(restarted.tasks);
    const names = new Set(stored.map((task) => task.name));
    const owed = [...acknowledged].filter((name) => !deleting.has(name));
    expect(owed).not.toEqual([]);
    expect(owed.filter((name) => !names.has(name))).toEqual([]);
    expect([...deleted].filter((name) => names.has(name))).toEqual([]);

    const bytes = stored.reduce((sum, task) => sum + task.sizeBytes, 0n);
    expect((await restarted.queues.getStorage()).usedBytes).toBe(bytes);
    const { stats } = (await restarted.queues.getQueue({ name: queue })).queue ?? {};
    expect(stats).toMatchObject({ tasks: BigInt(stored.length), bytes });
  });

  test("push tasks that were in flight are sent again within 30 s, with no attempt used", async () => {
    const cwd = directoryWithQueues();
    const handler = await startHandler(hold);
    const killed = await startServerProcess(["--service", `default=${handler.url}`], { cwd });
    await killed.tasks.enqueueTasks({ requests: ["a", "b", "c"].map((name) => ({ task: { name } })) });
    await handler.nth(3);
    await killed.stop("SIGKILL");

    handler.behaviour = 200;
    const restarted = await launchOn(join(cwd, "leasehold.db"), handler.url, {
      clock: new ManualClock(Date.now() + 30_000),
    });
    onTestFinished(() => restarted.stop());
    await expect.poll(() => handler.names().slice(3).sort()).toEqual(["a", "b", "c"]);
    for (const { headers } of handler.deliveries) expect(headers["x-appengine-taskretrycount"]).toBe("0");
  });
});
