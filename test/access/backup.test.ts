import { once } from "node:events";
import { join } from "node:path";
import { status } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { commandLine } from "../cli/terminal.js";
import { scratchDirectory } from "../support/process.js";
import { bearing, openChannel } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";
import { as, PRINCIPALS, QUEUES } from "./cast.js";

const FORMER = { email: "former@example.com", token: "former-secret", admin: true };
const unchanged = (bytes) => bytes;

test.each([
  ["its token", [], status.UNAUTHENTICATED],
  ["its right", [{ ...FORMER, admin: false }], status.PERMISSION_DENIED],
])("a caller that has stopped reading a backup gives it up with %s", async (_loss, left, code) => {
  const server = await startTestServer({ queues: QUEUES, principals: [...PRINCIPALS, FORMER] });
  const { tasks } = as("admin", server);
  // More than the buffers between the two ends can hold.
  for (let count = 0; count < 16; count++) {
    await tasks.enqueueTask({ queue: "free", task: { payload: new Uint8Array(MIB) } });
  }
  const channel = openChannel(server.address);
  onTestFinished(() => channel.close());
  const path = "/leasehold.v1.AdminService/BackupStore";
  const stalled = channel.makeServerStreamRequest(path, unchanged, unchanged, Buffer.alloc(0), bearing(FORMER.token));
  const ended = new Promise((resolve) => stalled.on("error", resolve));
  await once(stalled, "readable");
  await expect.poll(() => stalled.readableLength).toBeGreaterThanOrEqual(stalled.readableHighWaterMark);
  const leasehold = commandLine(server);
  const copy = join(scratchDirectory(), "copy.db");
  const backUp = () => leasehold(["backup", copy], { env: { LEASEHOLD_TOKEN: "admin-secret" } });
  expect((await backUp()).stderr).toMatch(/another backup is under way/);

  await server.replacePrincipals([...PRINCIPALS, ...left]);

  await expect.poll(async () => (await backUp()).stderr, { timeout: 5000 }).toBe("");
  stalled.resume();
  expect(await ended).toMatchObject({ code });
});
