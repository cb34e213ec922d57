import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { Leasehold } from "../../src/client/index.js";
import { type ServerOptions, startServer } from "../../src/index.js";
import { clientOf, deadAddress } from "../support/client.js";

async function start(options: ServerOptions = {}) {
  const server = await startServer({ store: ":memory:", port: 0, httpPort: 0, logLevel: "silent", ...options });
  onTestFinished(server.stop);
  return { server, client: clientOf(server.address) };
}

async function fileWith(content: string) {
  const directory = await mkdtemp(join(tmpdir(), "leasehold-embedding-"));
  onTestFinished(() => rm(directory, { recursive: true }));
  await writeFile(join(directory, "file.yaml"), content);
  return join(directory, "file.yaml");
}

function setVariable(name: string, value: string) {
  vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

test("a reload applies the queue file, or rejects and changes nothing", async () => {
  const queues = await fileWith("queue: [{ name: jobs, rate: 1/s }]");
  const { server, client } = await start({ queues });
  await writeFile(queues, "queue: [{ name: jobs, rate: 2/s }]");
  await server.reload();
  await writeFile(queues, "queue: [{ name: jobs, rate: fast }]");
  await expect(server.reload()).rejects.toThrow("rate must be");
  expect((await client.queue("jobs").get()).settings.ratePerSecond).toBe(2);
  expect((await fetch(`${server.httpUrl}/healthz`)).status).toBe(200);
});

test("an option beats the named settings file, and variables are not read", async () => {
  setVariable("LEASEHOLD_QUEUES", "missing.yaml");
  const config = await fileWith("eta_horizon: 1h\nfailed_storage_limit: 1K");
  const { client } = await start({ config, failedStorageLimit: "2K" });
  expect((await client.getStorage()).failedLimitBytes).toBe(2048);
  await expect(client.queue().enqueue({ countdownSeconds: 7200 })).rejects.toThrow("INVALID_ETA");
});

test.each([
  [{ httpPort: 70000 }, "httpPort must be a whole number"],
  [{ prot: 1 }, 'there is no option "prot"'],
  [{ services: { mailer: "mailer:8080" } }, "services must be"],
  [{ store: {} }, "store must be"],
  [{ taskTombstone: 5 }, "taskTombstone must be a number and s, m, h or d"],
])("%j is refused", async (options, message) => {
  await expect(start(options as ServerOptions)).rejects.toThrow(message);
});

test("a client with no address takes those of LEASEHOLD_ADDRESS", async () => {
  const { server } = await start();
  setVariable("LEASEHOLD_ADDRESS", `${await deadAddress()}, ${server.address}`);
  const client = new Leasehold();
  onTestFinished(() => client.close());
  expect(await client.listQueues()).toHaveLength(1);

  setVariable("LEASEHOLD_ADDRESS", "http://nonsense");
  expect(() => new Leasehold()).toThrow("LEASEHOLD_ADDRESS");
});
