import { expect, onTestFinished, test } from "vitest";
import { settingsOf } from "../../src/config/options.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { launchOptions, readQueues } from "../../src/embedding/launch.js";
import { launchServer } from "../../src/server.js";
import { createSchema } from "../support/postgres.js";
import { bytes, seconds, verdict } from "../support/rpc.js";
import { as, PRINCIPALS, QUEUES } from "./cast.js";

test("an acl changed on another server holds within a second, for a waiting lease too", async () => {
  const schema = await createSchema();
  onTestFinished(() => schema.remove());
  const clock = new ManualClock();
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const app = (text) => ({ queues: readQueues(bytes(text), "queue.yaml", log) });
  const settings = await settingsOf({ store: schema.location, port: 0, httpPort: 0, shutdownGrace: "0s" });
  const principals = PRINCIPALS.map((each) => ({ ...each, tokenDigest: digestOf(each.token) }));
  async function start() {
    const server = await launchServer({ ...launchOptions(settings, app(QUEUES), clock, log), principals });
    onTestFinished(() => server.stop());
    return server;
  }
  const [here, there] = [await start(), await start()];

  const { tasks } = as("user", here);
  const wait = seconds(60);
  const waiting = verdict(tasks.leaseTasks({ queue: "jobs", maxTasks: 1, leaseDuration: wait, wait }));
  await expect.poll(() => here.load().waitingLeases).toBe(1);
  const toBilling = () => verdict(tasks.enqueueTask({ task: { target: "billing" } }));
  expect(await toBilling()).toBe("OK");
  await there.apply(app(`${QUEUES.replaceAll("USER@", "successor@")}\n- { name: billing, target: billing, acl: [] }`));
  clock.advance(999);
  expect(await toBilling()).toBe("PERMISSION_DENIED");
  // A queue that another server has just made is usable at once, although its service is protected.
  await as("admin", there).queues.putQueue({ queue: { name: "refunds", target: "billing" } });
  expect(await verdict(tasks.enqueueTask({ queue: "refunds" }))).toBe("OK");
  expect(await waiting).toBe("PERMISSION_DENIED");
  expect(await verdict(tasks.listTasks({ queue: "jobs" }))).toBe("PERMISSION_DENIED");
});
