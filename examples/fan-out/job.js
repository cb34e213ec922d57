// Sums the squares of 1 to 1,000,000 in 1,000 shards. Any step may run more than once, so each is safe to repeat.
import { Deferred } from "leasehold/client";

const SHARDS = 1000;
const SHARD_SIZE = 1000n;

/** `mayFail` is called wherever a real process could die. */
export function sumOfSquares(client, { mayFail, onTotal, onError }) {
  // Stands for a table whose primary key is the shard: a repeat overwrites its row, where a counter would add again.
  const sums = new Map();

  const deferred = new Deferred(
    client,
    {
      async split() {
        const shards = Array.from({ length: SHARDS }, (_, index) => index);
        await Promise.all(shards.map((index) => deferOnce(`shard-${index}`, "shard", [index])));
        mayFail(deferred.currentTask(), "after splitting");
      },

      async shard(index) {
        mayFail(deferred.currentTask(), "before saving");
        const first = BigInt(index) * SHARD_SIZE + 1n;
        let sum = 0n;
        for (let n = first; n < first + SHARD_SIZE; n++) sum += n * n;
        sums.set(index, sum);
        mayFail(deferred.currentTask(), "after saving");
        if (sums.size === SHARDS) await deferOnce("join", "join", []);
      },

      join() {
        mayFail(deferred.currentTask(), "before joining");
        onTotal([...sums.values()].reduce((total, sum) => total + sum));
      },
    },
    { queue: "shards", onError },
  );

  /** The server takes a task's name only once. With several jobs, the name would include the job's id. */
  async function deferOnce(taskName, functionName, args) {
    try {
      await deferred.defer(functionName, args, { name: taskName });
    } catch (error) {
      if (error.reason !== "TASK_ALREADY_EXISTS" && error.reason !== "TOMBSTONED_TASK") throw error;
    }
  }

  return deferred;
}
