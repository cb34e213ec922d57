import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { SECOND } from "../../src/core/time.js";
import { holdLock, sharedStore } from "../cluster/cluster.js";
import { startHandler } from "../support/handler.js";
import { scratchDirectory, startServerProcess } from "../support/process.js";
import { pushQueues } from "../support/push.js";
import { QueueDriver, times } from "../support/queue.js";

/** Makes the commit that leases task 17 wait for the table `gate`, so that the freeze can come at the worst moment. */
const GATE = `
  CREATE TABLE gate ();
  CREATE FUNCTION pass_gate() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT
    AS 'BEGIN PERFORM FROM gate; RETURN NULL; END';
  CREATE CONSTRAINT TRIGGER gate AFTER UPDATE ON tasks INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.name = 'task-17') EXECUTE FUNCTION pass_gate()`;

test("a server that is frozen for 18 seconds does not send a task that another has sent meanwhile", async () => {
  const [store, cwd, handler] = [sharedStore(), scratchDirectory(), await startHandler()];
  writeFileSync(join(cwd, "queue.yaml"), pushQueues({ jobs: { flow_control: { ordered: true } } }));
  const start = () => startServerProcess(["--store", store, "--service", `default=${handler.url}`], { cwd });
  const frozen = await start();
  await (await holdLock(store, GATE)).release();
  const gate = await holdLock(store, "LOCK TABLE gate");
  const jobs = new QueueDriver(frozen, "jobs");
  const names = await jobs.add(...times(300, (index) => ({ name: `task-${index}`, tag: "a" })));

  await handler.nth(17);
  await gate.waitedFor();
  frozen.signal("SIGSTOP");
  await gate.release();
  await Promise.all([start(), sleep(18 * SECOND)]);
  await handler.nth(18);
  frozen.signal("SIGCONT");

  await expect.poll(async () => (await jobs.counts()).tasks, { interval: 100, timeout: 30 * SECOND }).toBe(0);
  // A stop waits for the requests that the server has begun.
  await frozen.stop();
  expect(handler.names()).toEqual(names);
}, 120_000);
