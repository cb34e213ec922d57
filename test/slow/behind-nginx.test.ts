import { readFileSync } from "node:fs";
import { get, request } from "node:https";
import { json, text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { makeCertificates } from "../support/certificates.js";
import { clientOf, deadAddress, errorOf } from "../support/client.js";
import { deploy, numbered, storedTags, tagsOf } from "../support/deployment.js";
import { runNginx } from "../support/nginx.js";
import { NGINX } from "../support/nginx-command.js";
import { times } from "../support/queue.js";
import { startLink } from "../support/slow-link.js";

/** The header of an HTTP/2 PING frame that is not an acknowledgement. */
const PING = Buffer.from("000008060000000000", "hex");

function startBareNginx(upstream: string, settings = "") {
  return runNginx((address) => `server { listen ${address} http2; ${settings} location / { grpc_pass ${upstream}; } }`);
}

async function setUp(settings?: string) {
  const server = await deploy();
  const nginx = await startBareNginx(server.address, settings);
  const client = clientOf(nginx.address);
  return { server, nginx, client, jobs: client.queue("jobs") };
}

describe.runIf(NGINX)("behind nginx with only grpc_pass", () => {
  test("150 enqueues of 30 kB succeed, one by one and all at once, in order", async () => {
    const { nginx, jobs } = await setUp();
    const specs = numbered(150, 30_000);
    for (const spec of specs) await jobs.enqueue(spec);
    await Promise.all(specs.map((spec) => jobs.enqueue(spec)));
    expect(await storedTags(jobs)).toEqual(tagsOf([...specs, ...specs]));
    expect(nginx.errors()).toEqual([]);
  });

  test("tasks of mixed sizes up to nginx's limit keep their order", async () => {
    const { nginx, jobs } = await setUp();
    const sizes = [1_040_000, 10, 900_000, 1, 450_000, 460_000, 100, 700_000];
    const specs = times(40, (index) => ({ tag: String(index), payload: new Uint8Array(sizes[index % sizes.length]) }));
    await jobs.enqueueAll(specs);
    expect(await storedTags(jobs)).toEqual(tagsOf(specs));
    expect(nginx.errors()).toEqual([]);
  });

  test("a request above nginx's limit fails alone, and names the setting", async () => {
    const { client, jobs } = await setUp();
    const [, single, , atomic, config] = await Promise.all([
      jobs.enqueue({ tag: "before" }),
      errorOf(jobs.enqueue({ payload: new Uint8Array(MIB) })),
      jobs.enqueue({ tag: "after" }),
      errorOf(jobs.enqueueAll(numbered(20, 500_000), { atomic: true })),
      errorOf(client.applyConfig("#".repeat(2 * MIB))),
    ]);
    for (const { message } of [single, atomic, config]) {
      expect(message).toMatch(/^TASK_TOO_LARGE: .*413.*client_max_body_size/);
    }
    expect(await storedTags(jobs)).toEqual(["before", "after"]);
  });

  test("a result above nginx's limit does not stop its task from completing", async () => {
    const { jobs } = await setUp();
    jobs.work(() => new Uint8Array(MIB), { onError: () => {} });
    expect((await errorOf(jobs.run({ name: "a" }))).message).toMatch(/^RESULT_LOST: .*client_max_body_size/);
    expect(await jobs.getTask("a")).toMatchObject({ state: "completed", attempts: 1 });
  });

  test("a long poll outlives the renewal of its stream, and can still be cancelled", async () => {
    const { nginx, client, jobs } = await setUp();
    const other = client.queue("other");
    const abort = new AbortController();
    const kept = other.leaseTasks({ waitSeconds: 60, tag: "kept" });
    const aborted = errorOf(other.leaseTasks({ waitSeconds: 60, tag: "aborted", signal: abort.signal }));
    const deletion = await errorOf(jobs.deleteTasks(times(5000, (index) => String(index).padEnd(500, "x"))));
    expect(deletion.message).toMatch(/^UNKNOWN_TASK.*5000 of 5000/);
    abort.abort();
    await aborted;
    await other.enqueueAll([{ tag: "kept" }, { tag: "aborted", name: "free" }]);
    expect(await kept).toHaveLength(1);
    await expect.poll(() => other.getTask("free")).toMatchObject({ state: "due", attempts: 0 });
    expect(nginx.errors()).toEqual([]);
  });

  test.each(["SIGTERM", "SIGKILL"] as const)("calls wait while the server restarts after %s", async (signal) => {
    const { server, nginx, client, jobs } = await setUp();
    await jobs.enqueue({ tag: "first" });
    await server.process.stop(signal);
    // The read comes first, so that the client has heard from nginx that the server has gone.
    const options = { timeoutSeconds: 1 };
    await errorOf(jobs.get(options));
    const failing = [jobs.enqueue({}, options), jobs.purge(options), jobs.pause(options), jobs.leaseTasks(options)];
    for (const error of await Promise.all(failing.map(errorOf))) {
      expect(error.message).toMatch(new RegExp(`^TRANSIENT_ERROR: no server at ${nginx.address} .*HTTP status 502`));
    }

    const specs = numbered(20, 10);
    const calls: Promise<unknown>[] = [client.queue("other").purge()];
    for (const spec of specs) calls.push(jobs.enqueue(spec), await sleep(20));
    await Promise.all([...calls, server.start()]);
    expect(await storedTags(jobs)).toEqual(["first", ...tagsOf(specs)]);
  });

  test.each(["SIGTERM", "SIGKILL"] as const)("a busy producer loses and doubles nothing after %s", async (signal) => {
    const { server, jobs } = await setUp();
    const specs = numbered(600, 30_000);
    const calls = specs.map((spec) => jobs.enqueue(spec, { timeoutSeconds: 50 }));
    await calls[100];
    await server.process.stop(signal);
    await Promise.all([...calls, server.start()]);
    expect(await storedTags(jobs)).toEqual(tagsOf(specs));
  });

  test("a reload fails no call, and the client lets the old worker exit", async () => {
    const { nginx, client, jobs } = await setUp();
    const poll = client.queue("other").leaseTasks({ waitSeconds: 60 });
    const specs = numbered(300, 3000);
    for (const [index, spec] of specs.entries()) {
      if (index % 100 === 50) nginx.reload();
      await Promise.all([jobs.enqueue(spec), jobs.retryFailedTasks()]);
    }
    await client.queue("other").enqueue();
    expect(await poll).toHaveLength(1);
    expect(await storedTags(jobs)).toEqual(tagsOf(specs));
    await expect.poll(nginx.exitedWorkers, { timeout: 40_000 }).toBeGreaterThanOrEqual(2);
  });

  test.each(["keepalive_requests 3;", "keepalive_timeout 0;"])("no call fails with %s", async (setting) => {
    const { client, jobs } = await setUp(setting);
    const specs = numbered(100, 30_000);
    await Promise.all([jobs.enqueueAll(specs), ...times(5, () => client.queue("other").purge())]);
    expect(await storedTags(jobs)).toEqual(tagsOf(specs));
  });

  test("a long poll is not cut by nginx's timeouts, and sends no pings", async () => {
    const { nginx } = await setUp("grpc_read_timeout 10s; grpc_send_timeout 10s; client_body_timeout 10s;");
    const link = await startLink(() => nginx.address);
    const jobs = clientOf(link.address).queue("jobs");
    expect(await jobs.leaseTasks({ waitSeconds: 17 })).toEqual([]);
    expect(link.sent().toString("latin1").match(/jobs/g)).toHaveLength(1);
    expect(link.sent().includes(PING)).toBe(false);
    expect(nginx.errors()).toEqual([]);
  });

  test("a client leaves a frozen server that nginx still accepts calls for", async () => {
    const [{ server, nginx }, healthy] = await Promise.all([setUp(), deploy()]);
    const jobs = clientOf([nginx.address, healthy.address]).queue("jobs");
    await healthy.process.tasks.enqueueTask({ queue: "jobs", task: { name: "elsewhere" } });
    await jobs.leaseTasks();
    server.process.signal("SIGSTOP");
    expect(await jobs.leaseTasks({ waitSeconds: 30 })).toMatchObject([{ name: "elsewhere" }]);
  });
});

describe.runIf(NGINX)("a proxy's error page", () => {
  test.each([
    [400, "UNIMPLEMENTED"],
    [401, "UNAUTHENTICATED"],
    [403, "PERMISSION_DENIED"],
    [404, "UNIMPLEMENTED"],
    [429, "TRANSIENT_ERROR"],
    [500, "TRANSIENT_ERROR"],
    [503, "TRANSIENT_ERROR"],
    [504, "TRANSIENT_ERROR"],
  ])("with the status %i for every call gives %s", async (status, reason) => {
    const nginx = await runNginx((address) => `server { listen ${address} http2; return ${status}; }`);
    const queue = clientOf(nginx.address, { timeoutSeconds: 1 }).queue();
    const calls = [queue.enqueue(), queue.deleteTask("a"), queue.purge(), queue.get()];
    for (const { message } of await Promise.all(calls.map(errorOf))) {
      expect(message).toMatch(new RegExp(`^${reason}: .*a proxy at ${nginx.address} .* status ${status}`));
    }
  });

  test.each([
    [429, "TRANSIENT_ERROR"],
    [502, "OUTCOME_UNKNOWN"],
    [504, "OUTCOME_UNKNOWN"],
  ])("with the status %i for a request that followed a probe gives %s", async (status, reason) => {
    const { jobs } = await setUp(`location ~ /PurgeQueue$ { return ${status}; }`);
    expect((await errorOf(jobs.purge({ timeoutSeconds: 2 }))).message).toMatch(new RegExp(`^${reason}: .*${status}`));
  });
});

describe.runIf(NGINX)("the nginx block in the manual", () => {
  async function setUpAsDocumented() {
    const server = await deploy();
    const { ca, server: pair } = makeCertificates();
    const page = readFileSync(new URL("../../docs/deploying.md", import.meta.url), "utf8");
    const block = /^```nginx\n(.*?)^```$/ms.exec(page)?.[1] ?? "";
    const httpAddress = await deadAddress();
    const nginx = await runNginx(
      (address) =>
        block
          .replace("0.0.0.0:8443", address)
          .replace("0.0.0.0:443", httpAddress)
          .replace("127.0.0.1:8123", server.address)
          .replace("http://127.0.0.1:8124", server.process.httpUrl),
      { "cert.pem": pair.cert, "key.pem": pair.key },
    );
    return { server, nginx, ca, origin: `https://${httpAddress}` };
  }

  test("carries the largest tasks and batches over a long link, and waits for a restart", async () => {
    const { server, nginx, ca } = await setUpAsDocumented();
    const link = await startLink(() => nginx.address, { roundTripMs: 50 });
    const jobs = clientOf(link.address, { tls: { ca } }).queue("jobs");
    const specs = numbered(30, MIB);
    await jobs.enqueueAll(specs, { atomic: true });
    expect((await jobs.leaseTasks())[0].payload).toHaveLength(MIB);
    await server.process.stop();
    await Promise.all([jobs.enqueueAll(specs), server.start()]);
    expect((await jobs.get()).stats.tasks).toBe(60);
  });

  test("serves the console, and accepts its calls and large JSON requests", async () => {
    const { nginx, ca, origin } = await setUpAsDocumented();
    const page = await new Promise<string>((resolve) => get(origin, { ca }, (response) => resolve(text(response))));
    expect(page).toContain("console/main.js");

    const task = { payload: Buffer.alloc(MIB).toString("base64") };
    const body = JSON.stringify({ requests: times(3, () => ({ queue: "jobs", task })) });
    const options = { ca, method: "POST", headers: { origin, "content-type": "application/json" } };
    const results = await new Promise((resolve) => {
      const url = `${origin}/leasehold.v1.TaskService/EnqueueTasks`;
      request(url, options, (response) => resolve(json(response))).end(body);
    });
    expect(results).toMatchObject({ results: times(3, () => ({ name: expect.any(String) })) });
    expect(nginx.errors()).toEqual([]);
  });
});
