import { expect, test } from "vitest";
import { QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import { pushQueues, QUEUE, startPush } from "../support/push.js";
import { startTestServer } from "../support/server.js";
import { button, link, panel, rowNames, signIn, textOf, useChromium } from "./browser.js";

const open = useChromium();

const ADMIN = { email: "ops@example.com", token: "the-admin-token", admin: true };
const USER = { email: "worker@example.com", token: "the-user-token" };

test("an operator signs in, finds a failed task, reads its cause and retries it", async () => {
  const rig = await startPush({
    behaviour: (delivery) => delivery.respond(500, {}, "the mail server is down"),
    server: () => ({ principals: [ADMIN] }),
  });
  await rig.enqueue({ name: "welcome", retry: { taskRetryLimit: 0 } });
  rig.handler.behaviour = 200;
  const page = await open(rig.server);

  await signIn(page, "a-wrong-token");
  await textOf(page.getByRole("alert")).toBe("The server does not know this token.");
  await signIn(page, ADMIN.token);
  await link(page, `1 failed in ${QUEUE}`).click();
  await link(page, "welcome").click();
  await textOf(panel(page, "Failed attempts")).toMatch(/500.*the mail server is down/);
  await button(page, "Retry").click();
  expect((await rig.handler.nth(2)).taskName).toBe("welcome");
  await textOf(page.getByRole("main")).toContain("This task is gone");
});

test("a sign-in outlives a reload, but not signing out or the token's revocation", async () => {
  const server = await startTestServer({ principals: [ADMIN, USER] });
  const page = await open(server);
  await signIn(page, USER.token);
  await rowNames(page).toEqual(["default"]);
  await page.reload();
  await rowNames(page).toEqual(["default"]);
  await button(page, "Sign out").click();
  await page.reload();
  await signIn(page, USER.token);
  await rowNames(page).toEqual(["default"]);
  await server.replacePrincipals([ADMIN]);
  await textOf(page.getByRole("alert")).toBe("The server no longer accepts your token.");
  await rowNames(page).toEqual([]);
});

test("a queue with an empty acl is shown as for admins only, and one with no acl as open", async () => {
  const server = await startTestServer({ queues: pushQueues({ closed: { acl: [] } }) });
  for (const [queue, who] of Object.entries({ closed: "admins only", default: "any caller" })) {
    const page = await open(server);
    await link(page, queue).click();
    await textOf(panel(page, "Settings")).toMatch(new RegExp(`May enqueue\\s*${who}\\s*May lease and read\\s*${who}`));
  }
});

test("a user sees only their queues, and is told what they may not do", async () => {
  const queues = pushQueues({
    mine: { acl: [{ user_email: USER.email }] },
    theirs: { acl: [{ user_email: "other@example.com" }] },
  });
  const server = await startTestServer({ queues, principals: [ADMIN, USER] });
  const page = await open(server);
  await signIn(page, USER.token);
  await rowNames(page).toEqual(["default", "mine"]);
  await link(page, "mine").click();
  await button(page, "Pause").click();
  await textOf(page.getByRole("status")).toMatch(/^Permission denied: .*admin/);
  expect((await server.queues.getQueue({ name: "mine" })).queue?.state).toBe(QueueState.RUNNING);
});
