import { expect, onTestFinished, test, vi } from "vitest";
import { NO_COUNTS } from "../../src/core/queues/queue.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { BUILT_IN_QUEUE } from "../../src/engine/queues/queues.js";
import { openStore } from "../../src/store/open.js";
import { Database } from "../../src/store/sqlite/driver.js";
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

test("a change of the account is not seen after a later transaction has brought down its group", async () => {
  const store = await openStore(":memory:", { clock: new ManualClock(), diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  // A group takes no more transactions once its time is up.
  const stopped = vi.spyOn(performance, "now").mockReturnValue(0);
  onTestFinished(() => stopped.mockRestore());
  const before = await store.read((tx) => tx.account.get());
  const outcomes = await Promise.allSettled([
    store.write((tx) => tx.account.add({ usedBytes: 5, reservedBytes: 5, failedBytes: 0, nextTaskId: 0 })),
    store.write(() => Promise.reject(new Database.SqliteError("a bad page", "SQLITE_CORRUPT"))),
  ]);
  expect(outcomes.map(({ status }) => status)).toEqual(["rejected", "rejected"]);
  expect(await store.read((tx) => tx.account.get())).toEqual(before);
});

test("a refused call does not make the account read every queue again", async () => {
  const store = await openStore(":memory:", { clock: new ManualClock(), diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  const usedBytes = () => store.read(async (tx) => (await tx.account.get()).usedBytes);
  await store.write((tx) => tx.queues.put([BUILT_IN_QUEUE]));
  await store.write((tx) => tx.account.add({ usedBytes: 5, reservedBytes: 5, failedBytes: 0, nextTaskId: 0 }));
  expect(await usedBytes()).toBe(5);
  // The queue's count changes behind the account's back, so a new sum would show.
  await store.write(async (tx) => tx.queues.count([{ queue: await use(tx), by: { ...NO_COUNTS, bytes: 100 } }]));
  await expect(store.read(() => Promise.reject(new Error("refused")))).rejects.toThrow("refused");
  expect(await usedBytes()).toBe(5);
});
