import { once } from "node:events";
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker as Thread } from "node:worker_threads";
import { Leasehold, PermanentTaskFailure } from "leasehold/client";

const [concurrency, leaseSeconds, graceSeconds] = process.argv.slice(2, 5).map(Number);
const queues = process.argv.slice(5);
const note = (event, task) => appendFileSync("events", `${event} ${task.name}\n`);

const VERBS = {
  echo: (bytes) => bytes,
  size: (count) => Buffer.alloc(Number(count)),
  sleep: (ms) => sleep(Number(ms)),
  // Nothing renews a lease while the event loop is blocked, so a Node handler computes in a thread.
  async compute(ms) {
    await once(new Thread(`for (const end = Date.now() + ${Number(ms)}; Date.now() < end; );`, { eval: true }), "exit");
  },
  async hold(file, task, signal) {
    while (!signal.aborted && !existsSync(file)) await sleep(20);
    if (signal.aborted) note("abort", task);
  },
  fail: (text) => Promise.reject(new Error(String(text))),
  quit: (text) => Promise.reject(new PermanentTaskFailure(String(text))),
  crash: () => process.kill(process.pid, "SIGKILL"),
};

async function handle(task, signal) {
  const payload = Buffer.from(task.payload);
  const space = payload.indexOf(" ");
  note("start", task);
  try {
    return await VERBS[payload.subarray(0, space)](payload.subarray(space + 1), task, signal);
  } finally {
    note("end", task);
  }
}

const client = new Leasehold();
client.stopOnSignals({ graceSeconds });
client.work(Object.fromEntries(queues.map((queue) => [queue, handle])), { concurrency, leaseSeconds });
