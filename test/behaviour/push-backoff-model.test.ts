import { expect, test } from "vitest";
import { SeededRandom } from "../../soak/seeded-random.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { type Delivery, startHandler } from "../support/handler.js";
import { pushQueues, QUEUE, startPush } from "../support/push.js";
import { times } from "../support/queue.js";
import { verdict } from "../support/rpc.js";

/** For a longer search, set BACKOFF_MODEL_SEEDS to the number of seeds. */
const SEEDS = times(Number(process.env.BACKOFF_MODEL_SEEDS ?? 2), (seed) => seed);
const FLOW_CONTROLS = [
  undefined,
  { fair: true },
  { max_concurrent_per_tag: 1, rate_per_tag: "20/s" },
  { ordered: true },
];

test.each(SEEDS)(
  "whatever two origins and an operator do, each task is delivered once in the end (seed %d)",
  async (seed) => {
    const random = new SeededRandom(seed, "backoff");
    const staysOrdered = seed % 2 === 1;
    const statuses = [503, 503];
    const delivered: number[] = [];
    const behaviourOf = (origin: number) => (delivery: Delivery) => {
      if (statuses[origin] === 200) delivered.push(Number(delivery.url.slice(1)));
      delivery.respond(statuses[origin], statuses[origin] === 429 ? { "Retry-After": 3 } : {});
    };
    const settings = () => ({
      rate: random.pick(["20/s", "500/s"]),
      bucket_size: random.pick([20, 100]),
      retry_parameters: { max_backoff_seconds: 4 },
      flow_control: staysOrdered ? { ordered: true } : random.pick(FLOW_CONTROLS),
    });
    const push = await startPush({ behaviour: behaviourOf(0), queue: settings() });
    const urls = [push.handler.url, (await startHandler(behaviourOf(1))).url];
    const { server } = push;
    const tags: string[] = [];
    const cancelled = new Set<number>();

    const add = () => {
      const requests = times(12, () => {
        const index = tags.push(`t${random.between(0, 9)}`) - 1;
        const priority = staysOrdered ? 0 : random.between(0, 1);
        const httpUrl = `${random.pick(urls)}/${index}`;
        return { queue: QUEUE, task: { name: `n${index}`, tag: tags[index], priority, httpUrl } };
      });
      return server.tasks.enqueueTasks({ requests, atomic: true });
    };
    const onAnyTask = async (call: "cancelTask" | "runTask") => {
      const index = random.between(0, tags.length - 1);
      const result = await verdict(server.tasks[call]({ queue: QUEUE, name: `n${index}` }));
      if (call === "cancelTask" && result === "OK") cancelled.add(index);
    };
    const flip = () => statuses.splice(random.between(0, 1), 1, random.pick([200, 429, 503, 503]));
    const wait = () => push.advance(random.pick([200, SECOND, 5 * SECOND]));
    const steps = [
      ...[add, flip, flip, wait, wait, wait, wait],
      () => onAnyTask(random.pick(["cancelTask", "runTask"])),
      () => server.reload(pushQueues({ [QUEUE]: settings() })),
      () => random.percent(20) && server.restart(),
    ];
    await add();
    for (let step = 0; step < 60; step++) {
      await random.pick(steps)();
      await push.quiet();
    }
    expect(server.logs.map(({ message }) => message)).toContain("the queue backs off from an origin");

    statuses.fill(200);
    const stats = async () => (await server.queues.getQueue({ name: QUEUE })).queue.stats;
    for (let waited = 0; waited < MINUTE && (await stats()).tasks > 0n; waited += 2 * SECOND)
      await push.advance(2 * SECOND);
    const expected = [...tags.keys()].filter((index) => !cancelled.has(index));
    expect(delivered.toSorted((a, b) => a - b)).toEqual(expected);
    const byTag = (a: number, b: number) => tags[a].localeCompare(tags[b]);
    if (staysOrdered) expect(delivered.toSorted(byTag)).toEqual(expected.toSorted(byTag));
    await push.advance(MINUTE);
    expect((await stats()).waitingReason).toBe("");
  },
);
