import { startPostgres } from "../support/postgres.js";
import { startLeasehold } from "../support/server.js";
import { drainBy, type RunningSystem, type System } from "./system.js";

export const JOBS = { name: "jobs", mode: "pull" } as const;

async function start(flags: string[]): Promise<RunningSystem> {
  const server = await startLeasehold([JOBS], flags);
  const queue = server.client.queue(JOBS.name);
  return {
    enqueue: (payloads) =>
      payloads.length === 1
        ? queue.enqueue({ payload: payloads[0] })
        : queue.enqueueAll(payloads.map((payload) => ({ payload }))),
    drain: (workload, tally) =>
      drainBy(workload, async () => {
        const tasks = await queue.leaseTasks({ maxTasks: workload.batch });
        for (const task of tasks) tally.receive(task.text());
        await (tasks.length === 1 ? queue.deleteTask(tasks[0]) : queue.deleteTasks(tasks));
        return tasks.length;
      }),
    remaining: async () => (await queue.get()).stats.tasks,
    stop: server.stop,
  };
}

export const leaseholdOnSqlite: System = { name: "Leasehold, SQLite", start: () => start([]) };

export const leaseholdOnPostgres: System = {
  name: "Leasehold, PostgreSQL",
  async start() {
    const postgres = await startPostgres();
    const running = await start(["--store", postgres.url]);
    return { ...running, stop: () => running.stop().then(postgres.remove) };
  },
};
