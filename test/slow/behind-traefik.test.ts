import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { clientOf, deadAddress } from "../support/client.js";
import { deploy, storedTags } from "../support/deployment.js";
import { scratchDirectory } from "../support/process.js";

const HAS_TRAEFIK = spawnSync("traefik", ["version"]).status === 0;

/** Runs a server behind Traefik, which has its default settings apart from `flags`. */
async function setUp(...flags: string[]) {
  const [server, address] = await Promise.all([deploy(), deadAddress()]);
  const cwd = scratchDirectory();
  const routers = { all: { rule: "PathPrefix(`/`)", service: "grpc" } };
  const services = { grpc: { loadBalancer: { servers: [{ url: `h2c://${server.address}` }] } } };
  writeFileSync(join(cwd, "routes.yaml"), JSON.stringify({ http: { routers, services } }));
  const offline = ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"];
  const args = [...offline, `--entryPoints.grpc.address=${address}`, "--providers.file.filename=routes.yaml", ...flags];
  const traefik = spawn("traefik", args, { cwd, stdio: "ignore" });
  onTestFinished(async () => void (traefik.kill("SIGKILL") && (await once(traefik, "exit"))));
  const client = clientOf(address);
  // Traefik responds with 404 until it has read its routes.
  await expect.poll(() => client.listQueues().catch(() => []), { interval: 100 }).not.toEqual([]);
  return { server, client, jobs: client.queue("jobs") };
}

/** Enqueues one task after another until `until` has resolved, and checks that each is stored once and in order. */
async function expectSteadyEnqueues({ jobs }: Awaited<ReturnType<typeof setUp>>, until: Promise<unknown>) {
  const tags: string[] = [];
  let isOver = false;
  const over = until.finally(() => (isOver = true));
  while (!isOver) await jobs.enqueue({ tag: String(tags.push(String(tags.length + 1))) }, { timeoutSeconds: 15 });
  await over;
  expect(await storedTags(jobs)).toEqual(tags);
}

describe.runIf(HAS_TRAEFIK)("behind Traefik", () => {
  test("steady enqueues and a long poll outlast the time for which it reads a stream", async () => {
    const rig = await setUp("--entryPoints.grpc.transport.respondingTimeouts.readTimeout=1s");
    const poll = rig.client.queue("other").leaseTasks({ waitSeconds: 5 });
    await expectSteadyEnqueues(rig, poll);
    expect(await poll).toEqual([]);
  });

  test.each(["SIGTERM", "SIGKILL"] as const)("steady enqueues outlast a restart after %s", async (signal) => {
    const rig = await setUp();
    const restart = async () => {
      await expect.poll(async () => (await rig.jobs.get()).stats.tasks).toBeGreaterThan(20);
      await rig.server.process.stop(signal);
      await rig.server.start();
    };
    await expectSteadyEnqueues(rig, restart());
  });
});
