// Sums the squares of 1 to 1,000,000 in a workflow of 1,000 shards. Any task may run more than once, but a workflow takes
// each key once and keeps one result for it, so nothing is counted twice.
import { Deferred } from "leasehold/client";

const QUEUE = "shards";
const SHARDS = 1000;
const SHARD_SIZE = 1000n;

/** `mayFail` is called wherever a real process could die, and `checkInput` where a shard would read its data. */
export function sumOfSquares(client, { mayFail, checkInput, onReport, onError }) {
  const deferred = new Deferred(
    client,
    {
      async split() {
        const shards = Array.from({ length: SHARDS }, (_, index) => ({
          key: `shard-${index}`,
          ...call("shard", index),
        }));
        await deferred.currentWorkflow().add(shards);
        mayFail(deferred.currentTask(), "after splitting");
      },

      shard(index) {
        checkInput(index);
        const first = BigInt(index) * SHARD_SIZE + 1n;
        let sum = 0n;
        for (let n = first; n < first + SHARD_SIZE; n++) sum += n * n;
        mayFail(deferred.currentTask(), "after summing");
        return String(sum);
      },

      /** Runs each time that the workflow finishes, however it went. */
      async report() {
        mayFail(deferred.currentTask(), "before reporting");
        const workflow = deferred.currentWorkflow();
        const { tasks: failures } = await workflow.tasks({ state: "failed" });
        if (failures.length > 0) return onReport({ failures });
        const results = await deferred.results();
        results.delete("split");
        onReport({ total: [...results.values()].reduce((total, sum) => total + BigInt(sum.json()), 0n) });
      },
    },
    { queue: QUEUE, onError },
  );

  const call = (name, ...args) => ({ queue: QUEUE, ...deferred.taskSpec(name, args) });
  return {
    handler: deferred.handler,
    start: () => client.createWorkflow({ tasks: [{ key: "split", ...call("split") }], onFinish: call("report") }),
  };
}
