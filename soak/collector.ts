import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, type LeaseholdError, type Task } from "../dist/src/client/index.js";
import { verdictOf } from "./run.js";

export interface Collector {
  readonly addresses: readonly string[];
  readonly queue: string;
  /** Resolves once nothing more will be added to the queue. */
  readonly producers: Promise<unknown>;
  pauseMs(): number;
  /** Gets tasks that were all in the queue at one moment, and returns those that are to be deleted. */
  onListing(tasks: readonly Task[]): readonly Task[];
}

/**
 * Sees every task that a queue ever holds, until the producers have ended and the queue is empty. It lists the tasks
 * instead of leasing them, so that a lost response cannot hide or delay one.
 */
export async function collect({ addresses, queue: name, producers, pauseMs, onListing }: Collector): Promise<void> {
  const client = new Leasehold({ address: addresses });
  const queue = client.queue(name);
  let areProducersOver = false;
  void producers.then(() => {
    areProducersOver = true;
  });
  for (let isEmpty = false; !isEmpty; await sleep(pauseMs())) {
    try {
      const isLast = areProducersOver;
      const { tasks } = await queue.listTasks({ pageSize: 1000 });
      const chosen = onListing(tasks);
      await queue.deleteTasks((isLast ? tasks : chosen).map((task) => task.name));
      isEmpty = isLast && tasks.length === 0;
    } catch (error) {
      verdictOf(error as LeaseholdError);
    }
  }
  await client.close();
}
