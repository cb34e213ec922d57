import { describe, expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { readCronFile } from "../../src/config/cron-file.js";
import { HOUR } from "../../src/core/time.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { clientOf } from "../support/client.js";
import { type PushRig, startPush } from "../support/push.js";
import { bytes, seconds } from "../support/rpc.js";

const FORGED_HEADERS = Object.fromEntries(
  [
    ...["X_AppEngine_Cron", "x-appengine_cron", "X.AppEngine.Cron", "X~APPENGINE+QueueName", "X_CloudTasks_TaskName"],
    ...["X_Leasehold_Authorization", "Content_Length", "Transfer_Encoding", "Proxy", "Proxy_Connection"],
    ...["X-Google-Internal-SkipAdminCheck", "X_Google_DevAppserver_SkipAdminCheck"],
  ].map((name) => [name, "forged"]),
);

/** Changes the request of the only stored task to one that an older server would have accepted. */
async function rewriteStoredRequest({ server }: PushRig, fields: object): Promise<void> {
  await server.stop();
  const database = new Database(server.storeLocation);
  database.prepare("UPDATE tasks SET request = json_patch(request, ?)").run(JSON.stringify(fields));
  database.close();
  await server.restart();
}

describe("a reserved header", () => {
  test("is dropped in every spelling, and other headers are kept as they are spelled", async () => {
    const push = await startPush();
    const honest = { x_trace_id: "1", "x.app": "2", "x-goog-api-key": "3", "proxy-id": "4", "x-appengineer": "5" };
    const name = await push.enqueue({ headers: { ...FORGED_HEADERS, ...honest }, countdown: seconds(1) });
    expect((await push.task(name)).spec?.headers).toEqual(honest);
    const { headers } = await push.expectSentAfter(1000);
    expect(headers).toMatchObject(honest);
    expect(Object.values(headers)).not.toContain("forged");
  });

  test("is not one that an app passes on from Google's platform", async () => {
    const push = await startPush();
    const headers = { "x-google-real-ip": "192.0.2.1", "x-goog-authenticated-user-email": "ann@example.com" };
    expect((await push.deliver({ headers })).headers).toMatchObject(headers);
  });

  test("is dropped from a task that is already stored", async () => {
    const push = await startPush();
    await push.enqueue({ countdown: seconds(1) });
    await rewriteStoredRequest(push, { headers: { ...FORGED_HEADERS, kept: "yes" } });
    const { headers } = await push.expectSentAfter(1000);
    expect(headers.kept).toBe("yes");
    expect(Object.values(headers)).not.toContain("forged");
  });

  test("is, for an HTTP task, User-Agent too", async () => {
    const push = await startPush();
    await push.enqueue({ countdown: seconds(1) });
    await rewriteStoredRequest(push, {
      origin: push.handler.url,
      headers: { ...FORGED_HEADERS, User_Agent: "forged" },
    });
    const { headers } = await push.expectSentAfter(1000);
    expect(headers["user-agent"]).toBe("Google-Cloud-Tasks");
    expect(Object.values(headers)).not.toContain("forged");
  });
});

describe("a dot segment", () => {
  test("is refused in every spelling", async () => {
    const push = await startPush();
    const urls = [
      ...["/..", "/./a", "/%2e/a", "/.%2E?a", "/..%2fadmin", "/%2e%2e%2Fadmin", "/a%2f..%2f..%2fadmin", "/a%2f.."],
      ...["/..%5cadmin", "/a%5C..%5C..%5Cadmin", "/..;/admin", "/..;a=b/admin", "/..%3b/admin", "/..%3fa", "/..%23"],
      ...["/..%00", "/..%20/admin", "/.. /admin", "/.%09./admin", "/%u002e%u002e/admin", "/%zz%ff/..%2f..%2fadmin"],
      ...["/%252e%252e/admin", "/..%252fadmin", "/%25%32%65%25%32%65/admin", "/..%25252fadmin"],
    ];
    for (const url of urls) expect.soft([url, await push.verdictOn({ url })]).toEqual([url, "INVALID_URL"]);
  });

  test("is not seen in an honest URL, which is sent as it is", async () => {
    const push = await startPush();
    const urls = [
      ...[
        "/.well-known/a",
        "/a..b",
        "/..a",
        "/a..",
        "/...",
        "/1..5/b",
        "/a;v=1",
        "/a%2Fb",
        "/a%252Fb",
        "/100%",
        "/a//b",
      ],
      ...["/files/.%2Fa.txt", "/find/..%20and%20more", "/wait...%2Fgo", "/a?path=../b", "/a?path=/..%2f..%2fb"],
    ];
    for (const url of urls) expect((await push.deliver({ url })).url).toBe(url);
  });

  test("is an error in a cron file", () => {
    const file = JSON.stringify({ cron: [{ url: "/..%2fadmin", schedule: "every 1 hours" }] });
    expect(() => readCronFile(bytes(file), "cron.yaml")).toThrow('".." segment');
  });

  test("keeps a task that is already stored waiting, and holds up no other", async () => {
    const push = await startPush();
    const name = await push.enqueue({ countdown: seconds(1) });
    await rewriteStoredRequest(push, { url: "/..%2fadmin" });
    await push.advance(HOUR);
    await push.deliver({ url: "/honest" });
    expect(push.handler.deliveries).toHaveLength(1);
    const task = await push.task(name);
    expect(task.state).not.toBe(TaskState.FAILED);
    expect(task).toMatchObject({ attempts: 0, waitingReason: expect.stringContaining('".." segment') });
  });

  test("keeps a cron job that is already stored from running", async () => {
    const cron = JSON.stringify({ cron: [{ url: "/report", schedule: "every 1 hours synchronized" }] });
    const push = await startPush({ server: () => ({ cron }) });
    await push.server.restart({ cron: undefined });
    await rewriteStoredRequest(push, { url: "/..%2fadmin" });
    await push.advance(HOUR);
    expect(push.handler.deliveries).toEqual([]);
    const [job] = await clientOf(push.server.address).listCronJobs();
    expect(job?.waitingReason).toContain('".." segment');
  });
});
