import { expect, test } from "vitest";
import { type Spec, startPush } from "../support/push.js";

const rules = (services: Record<string, string>) =>
  JSON.stringify({ dispatch: Object.entries(services).map(([url, service]) => ({ url, service })) });

/** Gives each target its own path on the one handler. */
function start(dispatch: string | undefined, targets: string[], queue = {}) {
  const servicesAt = (url: string) => Object.fromEntries(targets.map((target) => [target, `${url}/${target}`]));
  return startPush({ queue, server: ({ url }) => ({ dispatch, services: servicesAt(url) }) });
}

test("the first rule that matches the path replaces a target that names no version", async () => {
  const dispatch = rules({ "shop.test/*": "b", "*/exact": "a", "*/jobs/*": "a", "*/jobs/late": "b" });
  const push = await start(dispatch, ["default", "a", "b"]);
  const serviceOf = async (task: Spec) => (await push.deliver(task)).url.split("/")[1];
  expect(await serviceOf({ url: "/exact?x=1" })).toBe("a");
  expect(await serviceOf({ url: "/exact/more" })).toBe("default");
  expect(await serviceOf({ url: "/other?to=/jobs/" })).toBe("default");
  expect(await serviceOf({ url: "/jobs/late" })).toBe("a");
  expect(await serviceOf({ url: "/jobs/", target: "b" })).toBe("a");
  expect(await serviceOf({ url: "/jobs/", target: "v1.b" })).toBe("b");
});

test("rules see the host that a target has under the app domain", async () => {
  const dispatch = rules({ "app.localhost/*": "front", "*-dot-app.localhost/mail": "mail" });
  const push = await startPush({
    server: ({ port }) => ({ dispatch, services: {}, appDomain: `http://app.localhost:${port}` }),
  });
  const hostOf = async (task: Spec) => (await push.deliver(task)).headers.host?.split(":")[0];
  expect(await hostOf({ url: "/mail" })).toBe("front-dot-app.localhost");
  expect(await hostOf({ url: "/mail", target: "w" })).toBe("mail-dot-app.localhost");
  expect(await hostOf({ url: "/else", target: "w" })).toBe("w-dot-app.localhost");
});

test("a queue whose target has no address still sends what a rule takes elsewhere", async () => {
  const push = await start(rules({ "*/a": "a" }), ["a"], { target: "nowhere" });
  const stuck = await push.enqueue({ url: "/b" });
  expect((await push.deliver({ url: "/a" })).url).toBe("/a/a");
  expect((await push.task(stuck)).waitingReason).toContain("target nowhere has no address");
});

test("a reload with new rules sends the tasks that were waiting", async () => {
  const push = await start(undefined, ["a"], { target: "nowhere" });
  const name = await push.enqueue();
  expect(push.handler.names()).toEqual([]);
  await push.server.reload({ dispatch: rules({ "*/*": "a" }) });
  await push.quiet();
  expect(push.handler.names()).toEqual([name]);
});

test("the rules stay when the queues of the same reload are refused", async () => {
  const push = await start(rules({ "*/*": "a" }), ["a", "b"], { target: "a" });
  await push.server.queues.pauseQueue({ name: "jobs" });
  await push.enqueue();
  const files = { queues: "queue: [{name: jobs, mode: pull}]", dispatch: rules({ "*/*": "b" }) };
  await expect(push.server.reload(files)).rejects.toThrow(/mode/);
  expect((await push.deliver({ url: "/x" }, "default")).url).toBe("/a/x");
});

test("a rule's host may part the service from the app domain with a dot", async () => {
  const dispatch = rules({ "w.app.localhost/*": "mail" });
  const push = await startPush({
    server: ({ port }) => ({ dispatch, services: {}, appDomain: `http://app.localhost:${port}` }),
  });
  expect((await push.deliver({ target: "w" })).headers.host).toMatch(/^mail-dot-app\.localhost/);
});
