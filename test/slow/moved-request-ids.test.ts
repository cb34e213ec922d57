// An enqueue stays safe to repeat when its store is copied, or backed up and restored.
import { join } from "node:path";
import { expect, test } from "vitest";
import { copyStore } from "../../src/store/copy/copy.js";
import { commandLine } from "../cli/terminal.js";
import { sharedStore, startMember } from "../cluster/cluster.js";
import { scratchDirectory } from "../support/process.js";

const newFile = () => join(scratchDirectory(), "store.db");
const queue = "jobs";
const BATCH = {
  requestId: "moved",
  requests: [{}, { dedupKey: "k" }, { dedupKey: "k" }, { name: "not a name" }].map((task) => ({ queue, task })),
};

async function expectRepeat(store: string, first: unknown) {
  const member = await startMember(store);
  expect(await member.tasks.enqueueTasks(BATCH)).toEqual(first);
  expect(await member.jobs.names()).toHaveLength(2);
  await member.stop();
}

test("a copy carries request ids to PostgreSQL and back", async () => {
  const stores = [newFile(), sharedStore(), newFile()];
  const member = await startMember(stores[0]);
  const first = await member.tasks.enqueueTasks(BATCH);
  await member.stop();
  for (const place of [1, 2]) {
    await copyStore(stores[place - 1], stores[place]);
    await expectRepeat(stores[place], first);
  }
});

test("a restored backup has the request ids", async () => {
  const [backup, restored] = [newFile(), newFile()];
  const member = await startMember(newFile());
  const first = await member.tasks.enqueueTasks(BATCH);
  const leasehold = commandLine(member);
  expect(await leasehold(["backup", backup])).toMatchObject({ status: 0 });
  expect(await leasehold(["restore", backup, "--store", restored, "--yes"])).toMatchObject({ status: 0 });
  await expectRepeat(restored, first);
});
