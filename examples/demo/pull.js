import assert from "node:assert/strict";
import { heading, say } from "./narrator.js";

const queue = "thumbnails";

export async function showLeaseExpiry(client) {
  heading("1. Pull: a worker stalls, its lease runs out, and another worker gets the task");

  const lease = async (seconds) => {
    const request = { queue, maxTasks: 1, leaseDuration: { seconds }, wait: { seconds: 10n } };
    return (await client.leaseTasks(request)).tasks[0];
  };
  const finish = ({ name, leaseToken }) => client.deleteTask({ queue, name, leaseToken });

  await client.enqueueTask({ queue, task: { name: "resize-cat", payload: Buffer.from("cat.jpg") } });
  say("producer", `adds the task "resize-cat" to the queue "${queue}"`);

  const stalled = await lease(2n);
  say("worker A", `leases it for 2 s (attempt ${stalled.attempt}), then hangs`);

  say("worker B", "asks for work, and waits: the only task is hidden by A's lease");
  const current = await lease(30n);
  say("worker B", `gets "${current.name}" (attempt ${current.attempt}) as A's lease runs out`);

  await assert.rejects(finish(stalled), /TASK_LEASE_EXPIRED/);
  say("worker A", "wakes and tries to delete the task: refused with TASK_LEASE_EXPIRED");

  await finish(current);
  say("worker B", "does the work and deletes the task");
}
