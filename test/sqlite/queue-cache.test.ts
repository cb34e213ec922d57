import { expect, onTestFinished, test } from "vitest";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { BUILT_IN_QUEUE } from "../../src/engine/queues/queues.js";
import { openStore } from "../../src/store/open.js";
import type { Transaction } from "../../src/store/store.js";

const use = async (tx: Transaction) => (await tx.queues.lockShared(["default"]))[0];

const CHANGES: Record<string, (tx: Transaction) => Promise<void>> = {
  "a pause": (tx) => tx.queues.put([{ ...BUILT_IN_QUEUE, paused: true }]),
  "a purge": async (tx) => tx.queues.purge((await tx.queues.lock(["default"]))[0]),
  "a new priority": async (tx) => tx.queues.addPriorities(await use(tx), [5]),
};

test.for(Object.keys(CHANGES))("%s is seen at once, and is not seen after it is rolled back", async (change) => {
  const store = await openStore(":memory:", { clock: new ManualClock(), diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  await store.write((tx) => tx.queues.put([BUILT_IN_QUEUE]));
  const before = await store.write(use);
  let changed: unknown;
  const failing = store.write(async (tx) => {
    await CHANGES[change](tx);
    changed = await use(tx);
    throw new Error("undone");
  });
  const inSameGroup = store.write(use);
  await expect(failing).rejects.toThrow("undone");
  expect(changed).not.toEqual(before);
  expect(await inSameGroup).toEqual(before);
});

test("a change of the account is not seen after it is rolled back", async () => {
  const store = await openStore(":memory:", { clock: new ManualClock(), diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  const usedBytes = async (tx: Transaction) => (await tx.account.get()).usedBytes;
  const reserve = (tx: Transaction) =>
    tx.account.add({ usedBytes: 5, reservedBytes: 5, failedBytes: 0, nextTaskId: 0 });
  await store.write(reserve);
  const failing = store.write(async (tx) => {
    const before = await usedBytes(tx);
    await reserve(tx);
    throw new Error(`from ${before} to ${await usedBytes(tx)}`);
  });
  const inSameGroup = store.write(usedBytes);
  await expect(failing).rejects.toThrow("from 5 to 10");
  expect(await inSameGroup).toBe(5);
});
