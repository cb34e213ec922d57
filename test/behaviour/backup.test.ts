import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, inject, test } from "vitest";
import { commandLine } from "../cli/terminal.js";
import { startKeeping } from "../support/kept.js";
import { scratchDirectory } from "../support/process.js";
import { ScheduleDriver } from "../support/schedules.js";
import { startTestServer } from "../support/server.js";

test("SQLite is backed up, and for PostgreSQL the error names pg_dump", async () => {
  const folder = scratchDirectory();
  const { status, stderr } = await commandLine(await startTestServer())(["backup", join(folder, "copy.db")]);
  expect([status, stderr, readdirSync(folder)]).toEqual(
    inject("store") === "sqlite" ? [0, "", ["copy.db"]] : [1, expect.stringMatching(/^UNIMPLEMENTED.*pg_dump/), []],
  );
});

test.runIf(inject("store") === "sqlite")(
  "a restored backup has kept tasks, progress, metadata and schedules",
  async () => {
    const { server, jobs } = await startKeeping();
    await jobs.addCompleted("kept", "result");
    await jobs.add({ name: "running", metadata: { a: "b" } });
    await jobs.report(await jobs.leaseOne(), "half");
    const schedules = new ScheduleDriver(server);
    await schedules.put();
    const read = () => Promise.all([jobs.get("kept"), jobs.get("running"), jobs.finishedBytes(), schedules.get()]);
    const [before, leasehold, file] = [await read(), commandLine(server), join(scratchDirectory(), "copy.db")];
    await leasehold(["backup", file]);
    await jobs.purge();
    await schedules.delete();
    await server.stop();
    expect(await leasehold(["restore", file, "--store", server.storeLocation, "--yes"])).toMatchObject({ status: 0 });
    await server.restart();
    expect(await read()).toEqual(before);
  },
);
