import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import type { LeasedTask, Queue } from "../../dist/src/client/index.js";
import { LEASEHOLD } from "../../test/support/children.js";
import { times } from "../support/statistics.js";
import { type Api, CRON, each, LEASE_SECONDS } from "./api.js";
import { bareSqlite, emptyNode } from "./floors.js";
import type { Run } from "./rig.js";

// The interfaces that Leasehold itself brings: the TypeScript client, its outbox and the command line.

const queueOf = ({ rig, queue }: Run): Queue => rig.client.queue(queue);

export const CLIENT: Api = {
  name: "client",
  style: "batches",
  takesValues: true,
  operations: {
    enqueue: (run, { content }, tasks) => queueOf(run).enqueueAll(tasks.map((task) => ({ ...content, ...task }))),
    async lease(run, maxTasks, done) {
      const deleted = done.length > 0 && queueOf(run).deleteTasks(done as LeasedTask[]);
      const leased =
        maxTasks > 0 ? queueOf(run).leaseTasks({ maxTasks, leaseSeconds: LEASE_SECONDS, waitSeconds: 5 }) : [];
      return (await Promise.all([leased, deleted]))[0];
    },
    complete: (run, tasks, result) => each(tasks, (task) => queueOf(run).deleteTask(task as LeasedTask, { result })),
    fail: (run, tasks, error) => queueOf(run).failTasks(tasks as LeasedTask[], { error, retryAfterSeconds: 0 }),
    saveProgress: (run, tasks, progress) =>
      queueOf(run).modifyLeases(tasks as LeasedTask[], LEASE_SECONDS, { progress }),
    waitForResult: async (run, name) => (await queueOf(run).wait(name)).result,
    cancel: (run, name) => queueOf(run).cancelTask(name),
    createWorkflow: ({ rig, queue }, { content }, tasks) =>
      rig.client.createWorkflow({ tasks: tasks.map((task) => ({ queue, ...content, ...task })) }),
    putSchedule: (run, { content }, name) => queueOf(run).putSchedule({ name, cron: CRON, task: content }),
    get: async (run, name) => (await queueOf(run).getTask(name)).payload,
    list: async (run) => (await queueOf(run).listTasks({ pageSize: 100 })).tasks.length,
    stats: async (run) => (await queueOf(run).get()).stats.tasks,
  },
};

/** It is timed from the application's first transaction until the relay has emptied the table. */
export const OUTBOX: Api = {
  name: "outbox",
  style: "batches",
  fields: [],
  takesValues: true,
  overhead: (input) => [bareSqlite("enqueue", input), bareSqlite("delete", input)],
  operations: {
    async enqueue({ rig: { db, outbox, client }, queue }, { content, batch }, tasks) {
      const add = db.transaction(() => times(batch, () => outbox.add(queue, content)));
      times(tasks.length / batch, () => add());
      const relay = outbox.relay(client);
      const anyRow = db.prepare("SELECT 1 FROM leasehold_outbox LIMIT 1");
      while (anyRow.get() !== undefined) await sleep(1);
      await relay.stop();
    },
  },
};

async function command({ rig }: Run, args: readonly string[], stdin?: Buffer): Promise<Buffer> {
  const all = [LEASEHOLD, ...args, "--address", rig.server.address];
  const running = promisify(execFile)(process.execPath, all, { encoding: "buffer", maxBuffer: 2 ** 24 });
  running.child.stdin?.end(stdin);
  return (await running).stdout;
}

const printed = async (run: Run, ...args: string[]) => JSON.parse(String(await command(run, [...args, "--json"])));

export const COMMAND_LINE: Api = {
  name: "command line",
  style: "command",
  fields: [],
  overhead: () => [emptyNode],
  operations: {
    enqueue: (run, { bytes }) => command(run, ["tasks", "add", run.queue, "-"], bytes),
    cancel: (run, name) => command(run, ["tasks", "cancel", run.queue, name, "--yes"]),
    putSchedule: (run, { bytes }, name) =>
      command(run, ["schedules", "put", run.queue, name, "-", "--cron", CRON], bytes),
    get: (run, name) => command(run, ["tasks", "show", run.queue, name, "--raw"]),
    list: async (run) => (await printed(run, "tasks", "list", run.queue, "--limit", "100")).tasks.length,
    stats: async (run) => (await printed(run, "queues", "show", run.queue)).stats.tasks,
  },
};
