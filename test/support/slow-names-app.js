// Runs inside a private network, whose only name server is the one here. It embeds a Leasehold server, and prints each
// step that gets done while the name server holds back its answers for the slow names. Its arguments are
// the store's URL and a Unix socket that leads to PostgreSQL.
import { createSocket } from "node:dgram";
import { EventEmitter, once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { pipeline } from "node:stream";
import { setTimeout } from "node:timers/promises";
import { Leasehold } from "../../dist/client/index.mjs";
import { startServer } from "../../dist/src/index.js";

const [store, databaseSocket] = process.argv.slice(2);
const SLOW_HOSTS = Array.from({ length: 40 }, (_, index) => `slow${index}.test`);
const OTHER_HOSTS = ["quick.test", "in-hosts-file", "short"];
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

const databaseConnections = [];
const database = createTcpServer({ noDelay: true }, (socket) => {
  databaseConnections.push(socket);
  pipeline(socket, connect(databaseSocket), socket, () => {});
  changes.emit("change");
});
await once(database.listen(5432, "127.0.0.1"), "listening");

const hosts = [...SLOW_HOSTS, ...OTHER_HOSTS, "missing.test", "localhost", "127.0.0.1"];
const allowUrls = hosts.map((host) => `http://${host}`);
const server = await startServer({ store, port: 0, httpPort: 0, allowUrls, logLevel: "silent" });
const client = new Leasehold({ address: server.address });
await client.applyConfig("queue: [{name: slow, rate: 500/s, bucket_size: 500}, {name: other, rate: 500/s}]");
const send = (queue, names) => client.queue(queue).enqueueAll(names.map((host) => ({ httpUrl: `http://${host}/` })));

const children = () => readFileSync(`/proc/self/task/${process.pid}/children`, "utf8").match(/\d+/g) ?? [];

await send("other", ["localhost", "127.0.0.1"]);
await until(() => reached.length === 2);
console.log("reached", ...reached.splice(0).sort(), "with", children().length, "child processes");

await send("slow", Array(TASKS_PER_SLOW_HOST).fill(SLOW_HOSTS).flat());
await until(() => new Set(held.map(({ name }) => name)).size === SLOW_HOSTS.length);
// A terminal or a supervisor signals all of a server's processes, while the server may have requests to finish.
for (const child of children()) for (const signal of ["SIGINT", "SIGTERM"]) process.kill(Number(child), signal);
await send("other", OTHER_HOSTS);
await until(() => reached.length === OTHER_HOSTS.length);
console.log("reached", ...reached.splice(0).sort());

const [{ name }] = await send("other", ["missing.test"]);
let task;
while (!task?.lastAttempt) task = await client.queue("other").getTask(name);
console.log(task.lastAttempt.outcome);

for (const socket of databaseConnections.splice(0)) socket.destroy();
await until(() => databaseConnections.length > 0);
await client.queue("other").getTask(name);
console.log("reconnected to the database");

// The look-ups of a child that is killed still get their answers.
process.kill(Number(children()[0]), "SIGKILL");
for (const { send } of held) send();
held = undefined;
await until(() => reached.length >= SLOW_HOSTS.length * TASKS_PER_SLOW_HOST);
console.log("reached the slow hosts");

// Node's program may be removed by an upgrade while the server runs.
process.execPath = "/no/such/node";
for (const child of children()) process.kill(Number(child), "SIGKILL");
while (children().length > 0) await setTimeout(5);
await send("other", ["quick.test"]);
await until(() => reached.includes("quick.test"));
console.log("reached a host though no child can start");

await client.close();
await server.stop();
for (const each of [app, database, nameServer]) each.close();
