import { Logger, makeWorkerUtils, run } from "graphile-worker";
import pg from "pg";
import { until } from "../../test/support/children.js";
import { startPostgres } from "../support/postgres.js";
import type { InProcessSystem } from "./system.js";

/** From its page on performance. */
const FOR_BATCHES = { concurrentJobs: 24, maxPoolSize: 25, localQueue: { size: 500 } };

export async function start(): Promise<InProcessSystem> {
  const postgres = await startPostgres();
  const options = { connectionString: postgres.url, logger: new Logger(() => () => {}), noHandleSignals: true };
  const utils = await makeWorkerUtils({ ...options, preset: { worker: { maxPoolSize: FOR_BATCHES.maxPoolSize } } });
  await utils.migrate();
  const observer = new pg.Client(postgres.url);
  await observer.connect();
  const remaining = async (): Promise<number> =>
    Number((await observer.query("SELECT count(*) FROM graphile_worker._private_jobs")).rows[0].count);
  return {
    enqueue: (payloads) =>
      payloads.length === 1
        ? utils.addJob("job", { text: payloads[0] })
        : utils.addJobs(payloads.map((text) => ({ identifier: "job", payload: { text } }))),
    async drain({ callers, batch }, tally) {
      const sizes =
        batch > 1 ? FOR_BATCHES : { ...FOR_BATCHES, concurrentJobs: callers, localQueue: { size: callers + 1 } };
      const runner = await run({
        ...options,
        taskList: { job: (payload) => tally.receive((payload as { text: string }).text) },
        preset: { worker: { ...sizes, completeJobBatchDelay: 0, failJobBatchDelay: 0 } },
      });
      await tally.complete;
      await until(async () => (await remaining()) === 0);
      const finishedAt = performance.now();
      await runner.stop();
      return finishedAt;
    },
    remaining,
    async stop() {
      await Promise.all([utils.release(), observer.end()]);
      await postgres.remove();
    },
  };
}
