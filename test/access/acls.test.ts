import { expect, onTestFinished, test } from "vitest";
import { Acls } from "../../src/api/access/acls.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { BUILT_IN_QUEUE } from "../../src/engine/queues/queues.js";
import { openStore } from "../../src/store/open.js";

test("a call whose acl is known does not overtake an earlier one that waits for a read", async () => {
  const clock = new ManualClock();
  const store = await openStore(":memory:", { clock, diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  await store.write((tx) => tx.queues.put([BUILT_IN_QUEUE]));
  const acls = new Acls(store, clock);
  await acls.of(["default"]);

  const order: string[] = [];
  await Promise.all([
    acls.of(["default", "unread"]).then(() => order.push("first")),
    acls.of(["default"]).then(() => order.push("second")),
  ]);
  expect(order).toEqual(["first", "second"]);
});
