// Usage: node examples/fan-out/main.js [SEED]
import { createHash } from "node:crypto";
import { EventEmitter, once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { startServer } from "leasehold";
import { Leasehold, PermanentTaskFailure } from "leasehold/client";
import { sumOfSquares } from "./job.js";

const FAILURE_RATE = 0.15;
const seed = process.argv[2] ?? "1";

class Mishap extends Error {}
let mishaps = 0;
let corruptShard = 613;

/** Depends on the seed and the attempt alone, so the same attempts fail in whatever order they arrive. */
function mayFail(task, moment) {
  const digest = createHash("sha256").update(`${seed} ${task.workflowKey} ${task.retryCount} ${moment}`).digest();
  if (digest.readUInt32BE() / 2 ** 32 < FAILURE_RATE) throw new Mishap(moment);
}

function checkInput(shard) {
  if (shard === corruptShard) throw new PermanentTaskFailure("the input is corrupt");
}

function onError(error) {
  if (error.cause instanceof Mishap) mishaps++;
  else if (error.reason !== "PERMANENT_FAILURE") console.error(error);
}

const app = createServer().listen(0, "127.0.0.1");
await once(app, "listening");
const server = await startServer({
  store: ":memory:",
  port: 0,
  httpPort: 0,
  logLevel: "error",
  queues: fileURLToPath(new URL("queue.yaml", import.meta.url)),
  services: { default: `http://127.0.0.1:${app.address().port}` },
});
const client = new Leasehold({ address: server.address });

const reports = new EventEmitter();
const job = sumOfSquares(client, {
  mayFail,
  checkInput,
  onError,
  onReport: (report) => reports.emit("report", report),
});
app.on("request", job.handler);

const [[{ failures }], workflow] = await Promise.all([once(reports, "report"), job.start()]);
for (const task of failures) console.log(`${task.workflowKey} failed for good: ${task.lastAttempt.outcome}`);

corruptShard = undefined;
const [[{ total }]] = await Promise.all([once(reports, "report"), workflow.retry()]);
console.log(`after a retry, the workflow is ${(await workflow.wait()).state}`);
console.log(`${mishaps} attempts failed at random`);
console.log(`total: ${total}`);

await server.stop();
await client.close();
app.close();
