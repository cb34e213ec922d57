import assert from "node:assert/strict";
import { heading, say } from "./narrator.js";

export async function showLeaseExpiry(client) {
  heading("1. Pull: a worker stalls, its lease runs out, and another worker gets the task");

  const queue = client.queue("thumbnails");
  const lease = async (leaseSeconds) => (await queue.leaseTasks({ leaseSeconds, waitSeconds: 10 }))[0];

  await queue.enqueue({ name: "resize-cat", payload: "cat.jpg" });
  say("producer", `adds the task "resize-cat" to the queue "${queue.name}"`);

  const stalled = await lease(2);
  say("worker A", `leases it for 2 s (attempt ${stalled.attempt}), then hangs`);

  say("worker B", "asks for work, and waits: the only task is hidden by A's lease");
  const current = await lease(30);
  say("worker B", `gets "${current.name}" (attempt ${current.attempt}) as A's lease runs out`);

  await assert.rejects(queue.deleteTask(stalled), { reason: "TASK_LEASE_EXPIRED" });
  say("worker A", "wakes and tries to delete the task: refused with TASK_LEASE_EXPIRED");

  await queue.deleteTask(current);
  say("worker B", "does the work and deletes the task");
}
