import { request as httpRequest } from "node:http";
import { json } from "node:stream/consumers";
import fc from "fast-check";
import { expect, test } from "vitest";
import { LIMITS } from "../../src/core/limits.js";
import { startGuardedServer } from "../access/cast.js";
import { LOCATION, queuePath, rest, taskPath } from "../support/cloud-tasks.js";
import { startTestServer } from "../support/server.js";

const QUEUES = `/v2/${LOCATION}/queues`;
const DEFAULT = `${QUEUES}/default`;

/** Sends a path exactly as it is written, which `fetch` would not. */
function raw(httpUrl: string, method: string, path: string, headers: Record<string, string>, body = "") {
  return new Promise<{ status: number; json: unknown }>((resolve, reject) => {
    const request = httpRequest(httpUrl, { method, path, headers, agent: false }, (response) =>
      json(response).then((value) => resolve({ status: response.statusCode ?? 0, json: value }), reject),
    );
    request.on("error", reject).end(body);
  });
}

test("requests are read as gcloud, Terraform, and the PHP and Java clients write them", async () => {
  const server = await startTestServer();
  const name = "projects/example.com:app/locations/here/queues/mail";
  const path = `/v2/${name.replace(":", "%3A")}`;
  const created = await rest(server, "POST", `${path.replace("/mail", "")}?alt=json`, {
    name,
    retry_config: { max_attempts: 3 },
  });
  expect(created.json).toEqual({
    name,
    state: "RUNNING",
    rateLimits: { maxDispatchesPerSecond: 500, maxBurstSize: 100, maxConcurrentDispatches: 1000 },
    retryConfig: { maxAttempts: 3, minBackoff: "0.100s", maxBackoff: "3600s", maxDoublings: 16 },
  });
  expect(created.text).toMatch(/^\{\n {2}"name".*\n\}\n$/s);

  const masks = [
    "updateMask=rateLimits.maxConcurrentDispatches,name",
    "update_mask=rate_limits",
    "updateMask.paths=rate_limits",
  ];
  for (const [index, mask] of masks.entries()) {
    const rateLimits = { maxConcurrentDispatches: index + 1 };
    const { json } = await rest(server, "PATCH", `${path}?${mask}`, { rateLimits });
    expect(json, mask).toMatchObject({ rateLimits, retryConfig: { maxAttempts: 3 } });
  }
  const overridden = await rest(server, "POST", path, {}, { "x-http-method-override": "PATCH" });
  expect(overridden.json.retryConfig.maxAttempts).toBe(100);

  expect((await rest(server, "POST", `${path}:pause`)).json.state).toBe("PAUSED");
  const numeric = await rest(server, "POST", `${path}:resume?$alt=json%3Benum-encoding=int&prettyPrint=false`, {});
  expect(numeric.text).toContain('"state":1');

  const task = { name: `${name}/tasks/one`, appEngineHttpRequest: { httpMethod: 4, body: "aGk=" } };
  await rest(server, "POST", `${path}/tasks`, { task });
  for (const view of ["2", "FULL"]) {
    const { json } = await rest(server, "GET", `${path}/tasks?responseView=${view}&pageSize=1`);
    expect(json.tasks).toMatchObject([{ appEngineHttpRequest: { httpMethod: "PUT", body: "aGk=" } }]);
  }
  for (const deleted of [`${path}/tasks/one`, path]) expect((await rest(server, "DELETE", deleted)).json).toEqual({});
});

test("errors have Google's form, and a bad request stores nothing", async () => {
  const server = await startTestServer();
  expect((await rest(server, "GET", `${QUEUES}/none`)).json).toEqual({
    error: {
      code: 404,
      message: 'UNKNOWN_QUEUE: there is no queue "none"',
      status: "NOT_FOUND",
      details: [{ "@type": "type.googleapis.com/google.rpc.ErrorInfo", reason: "UNKNOWN_QUEUE", domain: "leasehold" }],
    },
  });
  const task = { appEngineHttpRequest: {} };
  const tasks = `${DEFAULT}/tasks`;
  for (const [status, words, method, path, body, headers] of [
    [404, "no method", "GET", "/v2/nothing"],
    [404, "no method", "PUT", DEFAULT, {}],
    [404, "no method", "GET", `${DEFAULT}:pause`],
    [404, "no method", "POST", `${tasks}:lease`, {}],
    [400, "not valid JSON", "POST", tasks, "{"],
    [400, "must be an object", "POST", tasks, [task]],
    [400, 'no field "colour"', "POST", tasks, { task: { ...task, colour: 1 } }],
    [400, '"colour"', "POST", `${tasks}?colour=1`, { task }],
    [400, "pageSize", "GET", `${tasks}?pageSize=many`],
    [400, "alt", "POST", `${tasks}?alt=proto`, { task }],
    [400, "UTF-8", "GET", `${QUEUES}/%ff`],
    [400, "name", "GET", `${DEFAULT}%2Ftasks%2Fone`],
    [400, "http_request.url", "POST", tasks, { task: { httpRequest: { url: "" } } }],
    [400, "Content-Type", "POST", tasks, { task }, { "content-type": "text/plain" }],
    [403, "may not call", "POST", `${DEFAULT}:pause`, undefined, { origin: "http://other.invalid" }],
    [501, "Content-Encoding", "POST", tasks, { task }, { "content-encoding": "gzip" }],
  ] as const) {
    const { status: actual, json } = await rest(server, method, path, body, headers);
    expect
      .soft([actual, json.error], path)
      .toMatchObject([status, { code: status, message: expect.stringContaining(words) }]);
  }
  const tooLarge = await raw(server.httpUrl, "POST", tasks, { "content-length": String(LIMITS.requestBytes + 1) });
  expect(tooLarge).toMatchObject({ status: 400, json: { error: { message: expect.stringContaining("32 MiB") } } });
  expect((await raw(server.httpUrl, "GET", DEFAULT, { host: "other.invalid" })).status).toBe(403);
  expect((await rest(server, "GET", tasks)).json).toEqual({});
  expect((await rest(server, "GET", DEFAULT)).json.state).toBe("RUNNING");
});

test.for(["/v2/", "/v2beta2/", "/v2beta3/", "/"])("the routes under %s keep the access rules", async (prefix) => {
  const server = await startGuardedServer();
  const statusAs = async (caller: string, method: string, path: string, body?: object) =>
    (await rest(server, method, prefix + path, body, { authorization: `Bearer ${caller}-secret` })).status;
  const queue = queuePath("jobs");
  const statuses = async (method: string, path: string, body?: object) =>
    Promise.all(["wrong", "other", "writer", "user", "admin"].map((caller) => statusAs(caller, method, path, body)));
  expect(await statuses("GET", queue)).toEqual([401, 403, 403, 200, 200]);
  expect(await statuses("POST", `${queue}/tasks`, {})).toEqual([401, 403, 400, 403, 400]);
  expect(await statuses("DELETE", taskPath("jobs", "none"))).toEqual([401, 403, 403, 404, 404]);
  expect(await statuses("POST", `${queue}:pause`)).toEqual([401, 403, 403, 403, 200]);
});

test.each(["v2", "v2beta3"])("no task of a %s batch may be signed for somebody else", async (version) => {
  const server = await startGuardedServer();
  const parent = queuePath("jobs");
  const signed = { parent, task: { httpRequest: { oidcToken: { serviceAccountEmail: "boss@app.example" } } } };
  const body = { requests: [{ parent, task: {} }, signed] };
  const { json } = await rest(server, "POST", `/${version}/${parent}/tasks:batchCreate`, body, {
    authorization: "Bearer writer-secret",
  });
  expect(json.error).toMatchObject({ status: "PERMISSION_DENIED", message: expect.stringContaining("boss@") });
});

test("whatever the path, query and body, the response is JSON and the server does not fail", async () => {
  const server = await startTestServer();
  const word = (...words: string[]) =>
    fc.oneof({ weight: 6, arbitrary: fc.constantFrom(...words) }, fc.stringMatching(/^[!-~]{0,8}$/));
  const ends = [
    "",
    "/default",
    "/default/tasks",
    "/default/tasks/one",
    "/default:purge",
    "/q",
    "/default/tasks:batchCreate",
    "/default/tasks:lease",
  ];
  const names = [
    "updateMask",
    "readMask",
    "filter",
    "pageSize",
    "pageToken",
    "responseView",
    "name",
    "queue",
    "__proto__",
  ];
  const values = [
    "",
    "2",
    "-1",
    "1e99",
    "httpTarget.uriOverride.port",
    "retryConfig",
    "(state:*",
    "%00",
    "%ff",
    "name:%22",
  ];
  const keys = [
    "task",
    "httpRequest",
    "httpTarget",
    "uriOverride",
    "retryConfig",
    "rateLimits",
    "requests",
    "url",
    "port",
    "minBackoff",
    "scheduleTime",
    "__proto__",
  ];
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom("1s", "", -1, null, []),
      fc.dictionary(word(...keys), tie("value"), { maxKeys: 2 }),
    ),
  }));
  const call = fc.record({
    method: fc.constantFrom("GET", "POST", "PATCH", "DELETE"),
    path: fc.tuple(fc.constantFrom("/v2", "/v2beta2", "/v2beta3", ""), word(...ends)),
    query: fc.array(fc.tuple(word(...names), word(...values)), { maxLength: 2, size: "xsmall" }),
    body: fc.oneof(
      fc.constant("{}"),
      value.map((each) => JSON.stringify(each)),
      fc.string(),
    ),
  });
  const statuses = new Set<number>();
  await fc.assert(
    fc.asyncProperty(call, async ({ method, path: [version, end], query, body }) => {
      const path = `${version}/${LOCATION}/queues${end}?${query.map((pair) => pair.join("=")).join("&")}`;
      const headers = { "content-type": "application/json", "content-length": String(Buffer.byteLength(body)) };
      const { status, json } = await raw(server.httpUrl, method, path, headers, body);
      statuses.add(status);
      if (status !== 200) expect(json).toMatchObject({ error: { code: status } });
    }),
    { seed: 17, numRuns: 1500 },
  );
  expect([...statuses].sort()).toEqual([200, 400, 404]);
  expect(server.logs.filter(({ level }) => level === "error")).toEqual([]);
});

test('the body "", which Node\'s client sends for an empty message, is read as one', async () => {
  const server = await startTestServer();
  const response = await rest(server, "PATCH", `/v2/${queuePath("mail")}`, '""');
  expect([response.status, response.json.name]).toEqual([200, queuePath("mail")]);
});
