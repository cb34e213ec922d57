import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { makeCertificates } from "../support/certificates.js";
import { clientOf, deadAddress, errorOf, keepStreamsFresh, startProxy } from "../support/client.js";
import { startTestServer } from "../support/server.js";

const QUEUES = "queue:\n- { name: jobs, mode: pull }\n";

async function setUp() {
  const server = await startTestServer({ queues: QUEUES });
  const proxy = await startProxy(() => server.address);
  const jobs = clientOf(proxy.address).queue("jobs");
  const stored = async () => Number((await server.queues.getQueue({ name: "jobs" })).queue?.stats?.tasks);
  return { server, proxy, jobs, stored };
}

test("with no server, a call fails by its deadline, naming the address and the cause", async () => {
  const address = await deadAddress();
  const queue = clientOf(address, { timeoutSeconds: 0.5 }).queue();
  for (const error of await Promise.all([errorOf(queue.enqueue()), errorOf(queue.get())])) {
    expect(error).toMatchObject({ reason: "TRANSIENT_ERROR", code: 14 });
    expect(error.message).toMatch(new RegExp(`no server at ${address} .*ECONNREFUSED`));
  }
});

test("a call that gets no response fails by its deadline", async () => {
  const { proxy, jobs } = await setUp();
  keepStreamsFresh();
  await jobs.enqueue();
  proxy.hold();
  const error = await errorOf(jobs.enqueue({}, { timeoutSeconds: 0.1 }));
  expect(error.message).toBe(`DEADLINE_EXCEEDED: ${proxy.address} did not answer within 0.1 s`);
  proxy.release();
});

test("a call whose signal is already aborted is never sent", async () => {
  const { jobs, stored } = await setUp();
  const [error] = await Promise.all([errorOf(jobs.enqueue({}, { signal: AbortSignal.abort() })), jobs.enqueue()]);
  expect(error.reason).toBe("CANCELLED");
  expect(await stored()).toBe(1);
});

test("a call that cannot be repeated waits until a server has responded, so a broken link loses none", async () => {
  const { proxy, jobs } = await setUp();
  await jobs.enqueue();
  proxy.hold();
  const patient = jobs.retryFailedTasks();
  expect((await errorOf(jobs.purge({ timeoutSeconds: 0.2 }))).reason).toBe("TRANSIENT_ERROR");
  proxy.cut();
  expect([await patient, (await jobs.get()).stats.tasks]).toEqual([0, 1]);
});

test("a delete whose response is lost is repeated, and succeeds", async () => {
  const { proxy, jobs, stored } = await setUp();
  await jobs.enqueue();
  const [task] = await jobs.leaseTasks();
  proxy.hold();
  const deletion = jobs.deleteTask(task);
  await expect.poll(stored).toBe(0);
  proxy.cut();
  await expect(deletion).resolves.toBeUndefined();
});

test("calls made while the server is away are carried out when it is back", async () => {
  const { server, jobs } = await setUp();
  const poll = jobs.leaseTasks({ waitSeconds: 60 });
  await expect.poll(() => server.load().waitingLeases).toBe(1);
  await server.stop();
  expect(await poll).toEqual([]);
  await errorOf(jobs.get({ timeoutSeconds: 0.1 }));
  const enqueued = jobs.enqueue({ name: "patient" });
  await server.restart();
  expect((await enqueued).name).toBe("patient");
});

test("the client moves on from a dead address", async () => {
  const { server } = await setUp();
  const jobs = clientOf([await deadAddress(), server.address]).queue("jobs");
  expect((await jobs.enqueue({ name: "a" })).name).toBe("a");
});

test("an idle client does not keep a script alive", async () => {
  const { server } = await setUp();
  const script = `
    const { Leasehold } = await import("leasehold/client");
    const jobs = new Leasehold({ address: "${server.address}" }).queue("jobs");
    await jobs.enqueue();
    console.log((await jobs.get()).stats.tasks);`;
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", script], {
    timeout: 30_000,
  });
  expect(stdout).toContain("1");
});

test("a release whose response is lost is repeated, and succeeds", async () => {
  const { server, proxy, jobs } = await setUp();
  await jobs.enqueue();
  const [task] = await jobs.leaseTasks();
  proxy.hold();
  const release = jobs.modifyLease(task, 0, { unused: true });
  await expect.poll(async () => (await server.queues.getQueue({ name: "jobs" })).queue?.stats?.leased).toBe(0n);
  proxy.cut();
  await expect(release).resolves.toBeInstanceOf(Date);
});

test.each([false, true])("a stream that is open for the next call keeps no script alive (TLS: %s)", async (usesTls) => {
  const certificates = usesTls ? makeCertificates() : undefined;
  const tls = certificates && { ...certificates.server, ca: certificates.ca };
  const { address } = await startTestServer({ queues: QUEUES, tls });
  // The timer does not keep the script alive either, so it fires only if something else does.
  const script = `
    const { Leasehold } = await import("leasehold/client");
    const jobs = new Leasehold(${JSON.stringify({ address, tls: tls && { ca: tls.ca } })}).queue("jobs");
    await jobs.enqueue();
    await jobs.leaseTasks();
    setTimeout(() => console.log("still alive"), 5000).unref();`;
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", script]);
  expect(stdout).toBe("");
});
