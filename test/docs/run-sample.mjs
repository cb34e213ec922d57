// Runs a sample that would go on for ever, and ends it after its last line. A worker must first finish a task.
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";

const [file, queueToDrain] = process.argv.slice(2);
await import(pathToFileURL(file).href);

if (queueToDrain) {
  const { Leasehold } = await import("leasehold/client");
  const queue = new Leasehold().queue(queueToDrain);
  await queue.enqueue({ json: { image: "cat.jpg" } });
  while ((await queue.get()).stats.doneLastMinute === 0) await sleep(10);
}
process.exit();
