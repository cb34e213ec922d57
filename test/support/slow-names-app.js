// Runs inside a private network, whose only name server is the one here. It embeds a Leasehold server, and prints each
// step that gets done while the name server holds back its answers for the slow names.
import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { EventEmitter, once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { Leasehold } from "../../dist/client/index.mjs";
import { startServer } from "../../dist/src/index.js";

const SLOW_HOSTS = Array.from({ length: 40 }, (_, index) => `slow${index}.test`);
const OTHER_HOSTS = ["quick.test", "in-hosts-file", "short", "localhost"];
const TASKS_PER_SLOW_HOST = 10;

const changes = new EventEmitter();
async function until(isDone) {
  while (!isDone()) await once(changes, "change");
}

/** Each held answer, with the name that it is for. It is `undefined` once they have been sent. */
let held = [];
const nameServer = createSocket("udp4").bind(53, "127.0.0.1");
nameServer.on("message", (query, { port }) => {
  const labels = [];
  let at = 12;
  for (; query[at] > 0; at += query[at] + 1) labels.push(query.toString("latin1", at + 1, at + 1 + query[at]));
  const name = labels.join(".");
  const isKnown = [...SLOW_HOSTS, "quick.test", "database.test", "short.corp.test"].includes(name);
  const hasAddress = isKnown && query.readUInt16BE(at + 1) === 1;
  const head = [query[0], query[1], 0x81, isKnown ? 0x80 : 0x83, 0, 1, 0, Number(hasAddress), 0, 0, 0, 0];
  const record = hasAddress ? [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1] : [];
  const answer = Buffer.from([...head, ...query.subarray(12, at + 5), ...record]);
  const send = () => nameServer.send(answer, port, "127.0.0.1");
  if (held && SLOW_HOSTS.includes(name)) held.push({ name, send });
  else send();
  changes.emit("change");
});

const reached = [];
const app = createServer((request, response) => {
  reached.push(request.headers.host);
  response.writeHead(200, { connection: "close" }).end();
  changes.emit("change");
});
await once(app.listen({ host: "127.0.0.1", port: 80, backlog: 2048 }), "listening");

const hosts = [...SLOW_HOSTS, ...OTHER_HOSTS, "missing.test"];
const allowUrls = hosts.map((host) => `http://${host}`);
const server = await startServer({ store: ":memory:", port: 0, httpPort: 0, allowUrls, logLevel: "silent" });
const client = new Leasehold({ address: server.address });
await client.applyConfig("queue: [{name: slow, rate: 500/s, bucket_size: 500}, {name: other, rate: 500/s}]");
const send = (queue, names) => client.queue(queue).enqueueAll(names.map((host) => ({ httpUrl: `http://${host}/` })));

await send("slow", Array(TASKS_PER_SLOW_HOST).fill(SLOW_HOSTS).flat());
await until(() => new Set(held.map(({ name }) => name)).size === SLOW_HOSTS.length);
await send("other", OTHER_HOSTS);
await until(() => reached.length === OTHER_HOSTS.length);
console.log("reached", ...reached.splice(0).sort());
console.log("the database is at", (await lookup("database.test")).address);

const [{ name }] = await send("other", ["missing.test"]);
let task;
while (!task?.lastAttempt) task = await client.queue("other").getTask(name);
await client.queue("other").purge();
console.log(task.lastAttempt.outcome);

// The look-ups that were running fail with their process, and the retries start another.
const [child] = readFileSync(`/proc/self/task/${process.pid}/children`, "utf8").split(" ");
process.kill(Number(child), "SIGKILL");
for (const { send } of held) send();
held = undefined;
await until(() => reached.length === SLOW_HOSTS.length * TASKS_PER_SLOW_HOST);
console.log("reached the slow hosts");

await client.close();
await server.stop();
app.close();
nameServer.close();
