import { randomBytes } from "node:crypto";
import { copyFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { KIB } from "../../src/core/limits.js";
import { HOUR, SECOND } from "../../src/core/time.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { startKeeping } from "../support/kept.js";
import { scratchDirectory } from "../support/process.js";

const payload = new Uint8Array(randomBytes(500 * KIB));

/** Counts the large payloads in a copy of a running store. */
function payloadsIn(store: string): number {
  const copy = join(scratchDirectory(), "copy.db");
  for (const suffix of ["", "-wal"]) copyFileSync(store + suffix, copy + suffix);
  const db = new Database(copy);
  const count = db.prepare("SELECT count(*) FROM large_payloads").pluck().get() as number;
  db.close();
  return count;
}

test("a large payload is not written again by a lease, a renewal, progress, a failure or its task's end", async () => {
  const { server, jobs } = await startKeeping();
  await jobs.add({ name: "large", payload });
  const logBytes = () => statSync(`${server.storeLocation}-wal`).size;
  const before = logBytes();

  const first = await jobs.leaseOne();
  await jobs.modify(first, 10 * SECOND);
  await jobs.report(first, "half");
  await jobs.fail(first, { error: "no luck" });
  await server.advance(10 * SECOND);
  const second = await jobs.leaseOne();
  await jobs.complete(second, "done");

  expect(logBytes() - before).toBeLessThan(payload.length / 2);
  expect(Buffer.compare(second.payload, payload)).toBe(0);
  expect(Buffer.compare((await jobs.get("large")).spec.payload, payload)).toBe(0);
});

test("a large payload goes with its task, however that goes", async () => {
  const { server, jobs, plain, idle } = await startKeeping();
  const stored = () => payloadsIn(server.storeLocation);
  await plain.addCompleted({ payload });
  await plain.add({ name: "removed", payload });
  await plain.remove("removed");
  expect(stored()).toBe(0);

  await jobs.addCompleted({ payload });
  await idle.add({ name: "kept", payload }, { payload });
  await idle.cancel("kept");
  expect(stored()).toBe(3);

  await idle.purge();
  await server.advance(10 * SECOND);
  await expect.poll(stored).toBe(1);
  await server.advance(2 * HOUR);
  await expect.poll(stored).toBe(0);
});
