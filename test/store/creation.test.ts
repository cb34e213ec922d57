import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { launchOn } from "../support/launch.js";
import { createSchema } from "../support/postgres.js";
import { scratchDirectory } from "../support/process.js";

function newSchema(): string {
  const { location, remove } = createSchema();
  onTestFinished(remove);
  return location;
}

test.for(["SQLite", "PostgreSQL"])("on %s, the start that creates the store logs that, and no other", async (kind) => {
  const store = kind === "SQLite" ? join(scratchDirectory(), "leasehold.db") : newSchema();
  for (const expected of [1, 0]) {
    const log = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };
    await (await launchOn(store, undefined, { log })).stop();
    expect(log.info.mock.calls.filter(([, message]) => message.includes("created a new store"))).toHaveLength(expected);
  }
});
