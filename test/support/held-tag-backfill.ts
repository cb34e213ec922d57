import { onTestFinished } from "vitest";
import { readQueueFile } from "../../src/config/queue-file.js";
import type { RunningServer } from "../../src/server.js";
import { openStore } from "../../src/store/open.js";
import { launchOn } from "./launch.js";
import { bytes, type Connection, connect } from "./rpc.js";
import { startTestServer } from "./server.js";

/** A server that does only as many steps of the work after a change of `flow_control` as the test allows it. */
export async function startWithHeldTagBackfill(queues: string) {
  const maker = await startTestServer({ queues });
  await maker.stop();
  const { clock } = maker;
  const work = { allowedSteps: 0 };
  let running: RunningServer;
  let connection: Connection;

  async function start() {
    const store = await openStore(maker.storeLocation, { clock, diskReserveBytes: 0 });
    const read = store.read.bind(store);
    store.read = (reading, options) =>
      read((tx) => {
        const withTagBackfill = async (from: number) => {
          const names = await tx.queues.withTagBackfill(from);
          if (names.length === 0 || work.allowedSteps === 0) return [];
          work.allowedSteps--;
          return names;
        };
        return reading(Object.create(tx, { queues: { value: { ...tx.queues, withTagBackfill } } }));
      }, options);
    running = await launchOn(store, undefined, { clock });
    connection = connect(running.address);
    await running.settled();
  }

  const stop = () => running.stop().finally(connection.close);
  await start();
  onTestFinished(stop);

  const server = {
    get tasks() {
      return connection.tasks;
    },
    get queues() {
      return connection.queues;
    },
    load: () => running.load(),
    settled: () => running.settled(),
    async advance(ms: number) {
      await running.settled();
      clock.advance(ms);
      await running.settled();
    },
    reload: (file: string) => running.apply({ queues: readQueueFile(bytes(file), "queue.yaml").config }),
    restart: () => stop().then(start),
  };
  return { server, work };
}
