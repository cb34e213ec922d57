import { onTestFinished } from "vitest";
import { ServiceError } from "../../src/core/errors.js";
import { openStore } from "../../src/store/open.js";
import { launchOn } from "./launch.js";
import { QueueDriver, startWithQueues } from "./queue.js";
import { connect } from "./rpc.js";

export interface StoreWatch {
  /** The write transactions that have committed. */
  commits: number;
  /** While it is set, a write transaction does all its work and is then rolled back. */
  refusesCommits: boolean;
  /** This many more write transactions fail with `OVERLOADED`. */
  overloads?: number;
  /** Runs after each commit, before the operation that made it goes on. */
  afterCommit?: () => Promise<void>;
}

/** A server with the standard queues on a real store, whose write transactions the test can watch. */
export async function startWithWatchedStore() {
  const { server: maker } = await startWithQueues();
  await maker.stop();
  const { clock } = maker;
  const real = await openStore(maker.storeLocation, { clock, diskReserveBytes: 0 });
  const store: StoreWatch = { commits: 0, refusesCommits: false };
  const write = real.write.bind(real);
  real.write = async (work) => {
    const result = await write(async (tx) => {
      const done = await work(tx);
      if (store.refusesCommits) throw new ServiceError("TRANSIENT_ERROR", "the test refused the commit");
      if (store.overloads) throw new ServiceError("OVERLOADED", `${store.overloads--} more`);
      return done;
    });
    store.commits++;
    await store.afterCommit?.();
    return result;
  };

  const running = await launchOn(real, undefined, { clock });
  const connection = connect(running.address);
  onTestFinished(() => running.stop().finally(connection.close));
  await running.settled();
  const server = { ...running, ...connection };
  return { server, store, jobs: new QueueDriver(server, "jobs"), other: new QueueDriver(server, "other") };
}
