import type { TagSettings, TaskSpec } from "../../dist/src/client/index.js";
import type { Server } from "../support/server.js";
import { times } from "../support/statistics.js";
import { type StoreName, startOn } from "../support/stores.js";
import type { RunningSystem, System } from "./system.js";

export const JOBS = { name: "jobs", mode: "pull" } as const;

const PUTS_AT_ONCE = 20;

export interface Variant {
  /** The queue's `flow_control`, as a queue file has it. */
  readonly flowControl?: object;
  /** The queue's `keep_finished`, as a queue file has it. */
  readonly keepFinished?: string;
  /** The tasks take this many tags in turn. */
  readonly tags?: number;
  /** The queue's `storage_limit`, as a queue file has it. */
  readonly storageLimit?: string;
  /** The settings that each of those tags has of its own. */
  readonly tagSettings?: TagSettings;
  readonly clone?: string;
}

async function start(store: StoreName, variant: Variant): Promise<RunningSystem> {
  const { flowControl, keepFinished, storageLimit, tags = 0, tagSettings, clone } = variant;
  const queue = { ...JOBS, flow_control: flowControl, keep_finished: keepFinished, storage_limit: storageLimit };
  const server = await startOn(store, [queue], { clone });
  for (let first = 0; tagSettings && first < tags; first += PUTS_AT_ONCE) {
    const put = (n: number): Promise<unknown> =>
      server.client.queue(JOBS.name).putTagSettings(`tag-${first + n}`, tagSettings);
    await Promise.all(times(Math.min(PUTS_AT_ONCE, tags - first), put));
  }
  return runningOn(server, JOBS.name, tags);
}

export function runningOn(server: Server, queueName: string, tags?: number): RunningSystem {
  const queue = server.client.queue(queueName);
  let sent = 0;
  const specOf = (payload: string): TaskSpec => (tags ? { payload, tag: `tag-${sent++ % tags}` } : { payload });
  return {
    enqueue: (payloads) =>
      payloads.length === 1 ? queue.enqueue(specOf(payloads[0])) : queue.enqueueAll(payloads.map(specOf)),
    async drain({ callers, batch }, tally) {
      const receive = (tasks: readonly { text(): string }[]): void => {
        for (const task of tasks) tally.receive(task.text());
      };
      const worker =
        batch === 1
          ? queue.work((task) => receive([task]), { concurrency: callers })
          : queue.workBatches(receive, { concurrency: callers, maxTasks: batch });
      await tally.complete;
      // It resolves once the last tasks have been deleted.
      await worker.stop();
      return performance.now();
    },
    remaining: async () => (await queue.get()).stats.tasks,
    stop: server.stop,
  };
}

export function leaseholdOn(store: StoreName, variant: Variant = {}): System {
  return { name: `Leasehold, ${store}`, start: () => start(store, variant) };
}

export const leaseholdOnSqlite = leaseholdOn("SQLite");
export const leaseholdOnPostgres = leaseholdOn("PostgreSQL");
