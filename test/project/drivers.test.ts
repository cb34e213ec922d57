import { expect, test } from "vitest";
import { COLLECTOR_FLAGS } from "../../src/cli/server-process.js";
import { KIB } from "../../src/core/limits.js";
import { systemClock } from "../../src/core/runtime/clock.js";
import { Sender } from "../../src/push/sender.js";
import { openDatabase } from "../../src/store/sqlite/database.js";
import { ROOT, run } from "../packaging/project.js";
import { hold, startHandler } from "../support/handler.js";
import { scratchDirectory } from "../support/process.js";
import { startPush } from "../support/push.js";

// Where a library's defaults are not what the server needs.

test("SQLite syncs every commit through the drive's cache, in a new file and a reopened one", () => {
  const path = `${scratchDirectory()}/store.db`;
  for (let opening = 0; opening < 2; opening++) {
    const db = openDatabase(path);
    const settings = ["journal_mode", "synchronous", "fullfsync"].map((name) => db.pragma(name, { simple: true }));
    db.close();
    expect(settings).toEqual(["wal", 2, 1]);
  }
});

test("this Node knows the flags that the server gives its garbage collector", async () => {
  await expect(run(process.execPath, [...COLLECTOR_FLAGS, "--print", "1"], ROOT)).resolves.toBe("1\n");
});

test("a success counts though it has large headers and follows early hints", async () => {
  const push = await startPush({
    behaviour({ response, respond }) {
      response.writeEarlyHints({ link: "</a.css>; rel=preload" });
      respond(200, { "set-cookie": "a".repeat(100 * KIB) });
    },
  });
  expect(await push.isStored(await push.enqueue())).toBe(false);
});

test("a response that switches protocols is a failed attempt", async () => {
  const push = await startPush({
    behaviour: ({ respond }) => respond(101, { connection: "upgrade", upgrade: "other" }),
  });
  expect((await push.task(await push.enqueue())).attempts).toBe(1);
});

test("closing breaks off a request that was connecting when its host's only other connection closed", async () => {
  const handler = await startHandler(hold);
  const sender = new Sender(systemClock);
  const request = {
    destination: { origin: handler.url, path: "/" },
    method: "GET",
    headers: {},
    body: [],
    startedAt: systemClock.now(),
    deadlineMs: 30_000,
    checkLease: () => true,
    onStart() {},
  };
  sender.send(request, () => sender.send(request, () => {}));
  (await handler.nth(1)).respond(200, { connection: "close" });
  await handler.nth(2);
  await sender.close();
  await expect.poll(handler.held, { timeout: 5000 }).toBe(0);
});
