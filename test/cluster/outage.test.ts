import { expect, test } from "vitest";
import { failureOf, verdict } from "../support/rpc.js";
import { sharedStore, startMember } from "./cluster.js";
import { startLink } from "./link.js";

async function startLinked() {
  const link = await startLink(sharedStore());
  const server = await startMember(link.store);
  await server.settled();
  return { link, server };
}

test("while the database is away calls fail and health says so, and then the server recovers by itself", async () => {
  const { link, server } = await startLinked();
  await server.jobs.add("before");
  link.set("down");
  expect(await verdict(server.jobs.enqueue({ name: "during" }))).toBe("TRANSIENT_ERROR");
  await expect.poll(server.health).toBe(503);
  expect(await verdict(server.jobs.lease())).toBe("TRANSIENT_ERROR");
  expect(await verdict(server.jobs.read())).toBe("TRANSIENT_ERROR");

  link.set("up");
  await expect.poll(server.health).toBe(200);
  expect(await server.jobs.leaseNames()).toEqual(["before"]);
});

test("a link cut at the commit is OUTCOME_UNKNOWN, and the call is not run again", async () => {
  const { link, server } = await startLinked();
  link.set("cut at commit");
  expect(await verdict(server.jobs.enqueue())).toBe("OUTCOME_UNKNOWN");
  expect((await server.jobs.counts()).tasks).toBe(1);
});

test("a call to a database that has gone silent ends as soon as that is known, not at its own timeout", async () => {
  const { link, server } = await startLinked();
  link.set("silent");
  const error = await failureOf(server.jobs.enqueue());
  expect(error.reason).toBe("TRANSIENT_ERROR");
  expect(error.message).not.toContain("Query read timeout");
  expect(await server.health()).toBe(503);

  link.set("up");
  await expect.poll(server.health).toBe(200);
  await server.jobs.add("after");
});
