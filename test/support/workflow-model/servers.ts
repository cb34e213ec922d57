import { inject, onTestFinished } from "vitest";
import { ServiceError } from "../../../src/core/errors.js";
import { STEP } from "../../../src/engine/workflows/graph.js";
import { openStore } from "../../../src/store/open.js";
import { launchOn } from "../launch.js";
import { times } from "../queue.js";
import { connect } from "../rpc.js";
import { startTestServer } from "../server.js";

/** Lowers the bounds of a step until the test ends, so that a graph of a few tasks takes many steps. */
export function shrinkSteps(bounds: Partial<typeof STEP>): void {
  const usual = { ...STEP };
  Object.assign(STEP, bounds);
  onTestFinished(() => void Object.assign(STEP, usual));
}

export type SteppedServers = Awaited<ReturnType<typeof startStepped>>;

/**
 * Servers on one store, which run only as many steps of the workflows as `work` allows. The other steps fail as on a
 * full disk, which the calls that run steps put up with. SQLite has one server whatever `count` says.
 */
export async function startStepped({ count = 1, queues }: { count?: number; queues?: string } = {}) {
  const maker = await startTestServer({ queues });
  await maker.stop();
  const { clock } = maker;
  const work = { allowedSteps: Infinity };
  const errors: unknown[] = [];
  const ignore = () => {};
  const log = { debug: ignore, info: ignore, warn: ignore, error: (fields: object) => void errors.push(fields) };

  async function startOne() {
    const store = await openStore(maker.storeLocation, { clock, diskReserveBytes: 0 });
    const write = store.write.bind(store);
    store.write = (writing, options) => {
      // A transaction that runs again is still the same step.
      let isAllowed = false;
      return write((tx) => {
        const lockDue = (limit: number) => {
          if (!isAllowed && work.allowedSteps === 0) throw new ServiceError("DISK_FULL", "the test holds the steps");
          if (!isAllowed) work.allowedSteps--;
          isAllowed = true;
          return tx.workflows.lockDue(limit);
        };
        return writing(Object.create(tx, { workflows: { value: { ...tx.workflows, lockDue } } }));
      }, options);
    };
    const running = await launchOn(store, undefined, { clock, log });
    return { store, running, load: running.load, ...connect(running.address) };
  }

  const start = () => Promise.all(times(inject("store") === "postgres" ? count : 1, startOne));
  let all = await start();
  const stop = async () => void (await Promise.all(all.map(({ running, close }) => running.stop().finally(close))));
  const settled = async () => void (await Promise.all(all.map(({ running }) => running.settled())));
  onTestFinished(stop);
  await settled();

  let calls = 0;
  const servers = {
    clock,
    work,
    /** What has been logged as an error, such as a step that has thrown. */
    errors,
    settled,
    /** Gives the servers in turn. */
    get next() {
      return all[calls++ % all.length];
    },
    async advance(ms: number) {
      await settled();
      clock.advance(ms);
      await settled();
    },
    /** Runs at most this many steps, and holds the later ones. */
    async step(steps = 1) {
      await settled();
      work.allowedSteps = steps;
      await servers.next.workflows.listWorkflows();
      await settled();
      work.allowedSteps = 0;
    },
    async restart() {
      await stop();
      all = await start();
    },
  };
  return servers;
}
