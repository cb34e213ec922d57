import { describe, expect, test } from "vitest";
import { HttpMethod, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MIB } from "../../src/core/limits.js";
import { DAY, MINUTE, SECOND } from "../../src/core/time.js";
import { type AddFields, codeOf, headersOf, pullTask, pushTask, sdkOf } from "../support/app-engine.js";
import { startPush } from "../support/push.js";
import { namesOf, type Setup, startWithQueues, times } from "../support/queue.js";
import { bytes, epochMs, seconds, text } from "../support/rpc.js";
import { START } from "../support/server.js";

const micros = (ms: number) => BigInt(ms) * 1000n;

async function start(setup: Setup = {}) {
  const started = await startWithQueues({ ...setup, appEngine: {} });
  return { ...started, sdk: sdkOf(started.server) };
}

describe("adding", () => {
  test("gives a name only if the server chose it, and each task of a batch succeeds or fails alone", async () => {
    const { sdk, jobs } = await start();
    expect(await sdk.add(pullTask({ name: "taken" }))).toBe("");
    const requests = [pullTask(), pullTask({ name: "taken" }), pullTask({ name: "free" }), pullTask({ queue: "none" })];
    const { results } = await sdk.call("bulkAdd", { requests });
    expect(results.map(({ result }) => result)).toEqual([0, 10, 0, 1]);
    expect(results.map((each) => Object.hasOwn(each, "chosenName"))).toEqual([true, false, false, false]);
    expect(await jobs.names()).toEqual(["taken", results[0].chosenName, "free"]);
    expect(await sdk.bulkAdd()).toEqual([]);

    const again = await sdk.add(pullTask({ name: results[0].chosenName }));
    expect(await jobs.names()).toEqual(["taken", results[0].chosenName, "free", again]);
  });

  test("refuses a bad task with the SDKs' code for it, and stores nothing", async () => {
    const { sdk, server, jobs, usedBytes } = await start();
    await jobs.add("ended");
    await jobs.remove("ended");
    const idle = (fields: AddFields = {}) => pushTask({ queue: "idle", ...fields });
    const cases: [string, AddFields][] = [
      ["INVALID_URL", idle({ url: bytes("http://127.0.0.1/?key=hush") })],
      ["INVALID_REQUEST", pullTask({ transaction: new Uint8Array() })],
      ["INVALID_REQUEST", idle({ cloudTransaction: bytes("t") })],
      ["INVALID_REQUEST", idle({ method: 6 })],
      ["INVALID_REQUEST", idle({ mode: 2 })],
      ["INVALID_REQUEST", idle({ retry: { minBackoffSeconds: Number.NaN } })],
      ["INVALID_REQUEST", idle({ headers: headersOf(["X-A", "1\r\nX-B: 2"]) })],
      ["INVALID_URL", idle({ url: Uint8Array.of(0x2f, 0xff) })],
      ["INVALID_QUEUE_MODE", pullTask({ queue: "idle" })],
      ["INVALID_QUEUE_MODE", pushTask()],
      ["INVALID_QUEUE_NAME", pullTask({ queue: "a b" })],
      ["INVALID_TASK_NAME", pullTask({ name: "auto--mine" })],
      ["TOMBSTONED_TASK", pullTask({ name: "ended" })],
      ["INVALID_ETA", pullTask({ etaMicros: micros(START + 31 * DAY) })],
      ["INVALID_TAG", pullTask({ tag: Uint8Array.of(0xff) })],
      ["INVALID_TAG", pullTask({ tag: Uint8Array.of(0) })],
      ["TASK_TOO_LARGE", pullTask({ body: new Uint8Array(MIB + 1) })],
    ];
    const codes = cases.map(([code]) => code);
    expect(await Promise.all(cases.map(([, task]) => codeOf(sdk.add(task))))).toEqual(codes);
    expect(await sdk.bulkAdd(...cases.map(([, task]) => task))).toEqual(codes);
    expect(await codeOf(sdk.bulkAdd(...times(1001, () => pullTask())))).toBe("TOO_MANY_TASKS");
    expect(await usedBytes()).toBe(0);

    await server.stop();
    const lines = server.logs.filter(({ message }) => message.includes("App Engine")).map(({ fields }) => fields);
    expect(lines).toHaveLength(6);
    expect(lines[1]).toEqual({ queue: "jobs", reason: "INVALID_REQUEST", cause: expect.stringMatching(/transaction/) });
    expect(lines[5].leftOut).toBe(11);
    expect(JSON.stringify(lines)).not.toContain("hush");
  });

  test("is over quota at the storage limit, unless that would hide a task that was added", async () => {
    const { sdk, jobs } = await start({ storageLimit: 100 });
    expect(await sdk.bulkAdd(pullTask({ name: "a" }), pullTask({ name: "b" }))).toEqual(["OK", "TRANSIENT_ERROR"]);
    expect(await codeOf(sdk.bulkAdd(pullTask()))).toBe("OVER_QUOTA");
    expect(await codeOf(sdk.add(pullTask()))).toBe("OVER_QUOTA");
    expect(await jobs.names()).toEqual(["a"]);
  });

  test("keeps a task's settings, but not the age limit of a pull task", async () => {
    const { sdk, jobs, idle } = await start();
    const retry = { retryLimit: 0, ageLimitSeconds: 90n, minBackoffSeconds: 2.5 };
    const timing = { etaMicros: micros(START + SECOND) + 999n, dispatchDeadlineMicros: micros(20 * SECOND) };
    const { spec: push } = await idle.get(await sdk.add(pushTask({ queue: "idle", method: 5, retry, ...timing })));
    expect(push).toMatchObject({ method: HttpMethod.DELETE, url: "/_ah/queue/idle", dispatchDeadline: seconds(20) });
    expect(push?.retry).toMatchObject({ taskRetryLimit: 0, taskAgeLimit: seconds(90), minBackoffSeconds: 2.5 });
    expect(push?.retry?.maxDoublings).toBe(16);
    expect(epochMs(push?.eta)).toBe(START + SECOND);

    const retryOf = async (task: AddFields) => (await jobs.get(await sdk.add(pullTask(task)))).spec?.retry;
    expect(await retryOf({ retry: { retryLimit: 1, ageLimitSeconds: 90n } })).toMatchObject({ taskRetryLimit: 1 });
    expect(await retryOf({ retry: { ageLimitSeconds: 90n } })).toBeUndefined();
  });
});

describe("a push task", () => {
  test("reaches its handler with its headers and its namespace", async () => {
    const { server, handler } = await startPush({ server: () => ({ appEngine: {} }) });
    const headers = headersOf(["X-Note", "é"], ["x-note", "2"], ["x-appengine-current-NAMESPACE", "acme"]);
    await sdkOf(server).add(pushTask({ url: bytes("/work?a=1"), method: 4, body: bytes("hello"), headers }));
    const delivery = await handler.nth(1);
    expect(delivery).toMatchObject({ method: "PUT", url: "/work?a=1", body: Buffer.from("hello") });
    expect(Buffer.from(String(delivery.headers["x-note"]), "latin1").toString()).toBe("é, 2");
    expect(delivery.headers).toMatchObject({
      "x-appengine-current-namespace": "acme",
      "x-appengine-user-ip": "0.1.0.2",
    });
  });

  test("takes its target from a Host in the app domain, and its source from a service's address", async () => {
    const services = { mailer: "http://localhost:2", a: "http://localhost:3/a", b: "http://localhost:3/b" };
    const { sdk, server, idle } = await start({ appDomain: "http://localhost:1", services });
    async function routingFor(host: string) {
      const task = pushTask({ queue: "idle", headers: headersOf(["HOST", host]) });
      const { spec } = await idle.get(await sdk.add(task));
      return `${spec?.target}/${spec?.source}`;
    }
    expect(await routingFor("v2.worker.localhost:1")).toBe("v2.worker/");
    expect(await routingFor("Worker-dot-localhost")).toBe("worker/");
    expect(await routingFor("localhost:2")).toBe("/mailer");
    expect(await routingFor("localhost:3")).toBe("default/");
    expect(await routingFor("127.0.0.1:8080")).toBe("/");
    expect(await routingFor("www.shop.test")).toBe("/");
    server.replaceDestinations({ services: { moved: "http://127.0.0.1:8080" } });
    expect(await routingFor("127.0.0.1:8080")).toBe("/moved");
  });
});

describe("a lease", () => {
  test("is named by its ETA, which each change replaces", async () => {
    const { sdk, server, jobs } = await start();
    await sdk.add(pullTask({ name: "a", body: bytes("payload") }));
    const [first] = await sdk.lease();
    expect([first.name, text(first.body), first.retryCount]).toEqual(["a", "payload", 1]);
    expect(Object.hasOwn(first, "tag")).toBe(false);
    expect(first.etaMicros / 1000n).toBe(BigInt(START + MINUTE));

    const extended = await sdk.modify(first, 120.5);
    expect(extended.etaMicros / 1000n).toBe(BigInt(START + 120_500));
    expect(await codeOf(sdk.modify(first, 60))).toBe("TASK_LEASE_EXPIRED");
    expect(await codeOf(sdk.modify(extended, -1))).toBe("INVALID_REQUEST");
    await sdk.modify(extended, 0);
    expect(await jobs.stateOf("a")).toBe(TaskState.DUE);

    const [second] = await sdk.lease();
    expect(second.retryCount).toBe(2);
    expect(await codeOf(sdk.modify(first, 60))).toBe("TASK_LEASE_EXPIRED");
    await server.advance(MINUTE);
    expect(await codeOf(sdk.modify(second, 60))).toBe("TASK_LEASE_EXPIRED");
    expect(await codeOf(sdk.modify({ ...second, name: "b" }, 60))).toBe("UNKNOWN_TASK");
  });

  test("selects a tag, or the oldest task's, and lasts 1 ms if it is for 0 seconds", async () => {
    const { sdk, server } = await start();
    await sdk.bulkAdd(...["x", "é", "x", "z"].map((tag, index) => pullTask({ name: `t${index}`, tag: bytes(tag) })));
    const tagged = await sdk.lease({ groupByTag: true, tag: bytes("é") });
    expect(tagged.map(({ name, tag }) => [name, text(tag)])).toEqual([["t1", "é"]]);
    expect(namesOf(await sdk.lease({ groupByTag: true, tag: bytes("") }))).toEqual(["t0", "t2"]);
    expect(namesOf(await sdk.lease({ groupByTag: true, leaseSeconds: 0 }))).toEqual(["t3"]);
    expect(await sdk.lease()).toEqual([]);
    await server.advance(1);
    expect(namesOf(await sdk.lease())).toEqual(["t3"]);

    expect(await codeOf(sdk.lease({ queue: "idle" }))).toBe("INVALID_QUEUE_MODE");
    expect(await codeOf(sdk.lease({ maxTasks: 1001n }))).toBe("TOO_MANY_TASKS");
    expect(await codeOf(sdk.lease({ leaseSeconds: Number.NaN }))).toBe("INVALID_REQUEST");
  });
});

test("statistics follow deletes in any state and a purge, and an unknown queue's are empty", async () => {
  const { sdk, jobs } = await start();
  await jobs.add("a", "b", "c", "d");
  await sdk.lease({ maxTasks: 2n });
  expect(await sdk.delete("a", "c", "a", "no name")).toEqual(["OK", "OK", "UNKNOWN_TASK", "INVALID_TASK_NAME"]);
  const empty = { tasks: 0, oldestEtaMicros: -1n };
  expect(await sdk.stats("none", "jobs", "default", "none")).toMatchObject([
    { ...empty, activity: { inFlight: 0, enforcedRate: 0 } },
    { tasks: 2, oldestEtaMicros: micros(START), activity: { doneLastMinute: 1n, doneLastHour: 1n, inFlight: 1 } },
    { ...empty, activity: { enforcedRate: 5 } },
    empty,
  ]);
  await sdk.purge();
  expect(await sdk.stats("jobs")).toMatchObject([empty]);
  expect(await codeOf(sdk.stats(...times(1001, () => "jobs")))).toBe("TOO_MANY_TASKS");
});
