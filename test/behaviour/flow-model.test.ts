import { expect, test } from "vitest";
import { SeededRandom } from "../../soak/seeded-random.js";
import { SECOND } from "../../src/core/time.js";
import { Comparison, fileOf } from "../support/flow-model/comparison.js";
import type { Settings } from "../support/flow-model/model.js";
import { startWithHeldTagBackfill } from "../support/held-tag-backfill.js";
import { times } from "../support/queue.js";
import { startTestServer } from "../support/server.js";

/** For a longer search, set FLOW_MODEL_SEEDS to the number of seeds. */
const SEEDS = times(Number(process.env.FLOW_MODEL_SEEDS ?? 1), (index) => index + 1);

/** How often each operation is drawn. */
const ON_TASKS = { enqueue: 16, finish: 8, remove: 3, modify: 6, fail: 10, reschedule: 6, retry: 5, advance: 10 };
const ALL = { ...ON_TASKS, lease: 26, wait: 5, change: 3, changeTag: 4, purge: 1, restart: 0.3 };
const WHILE_COUNTING = { ...ON_TASKS, retry: 0, lease: 26, change: 2, changeTag: 2, restart: 0.3 };

/** A change that sets a quota would wait for the count. */
const FAIR_WITHOUT_QUOTAS = { fair: true, max_tasks_per_tag: undefined, storage_limit_per_tag: undefined };

function draw<Name extends string>(random: SeededRandom, weights: Record<Name, number>): Name {
  return random.pick(
    Object.entries<number>(weights).flatMap(([name, weight]) => times(weight * 10, () => name as Name)),
  );
}

/** Each setting is kept more often than not, so that most changes leave the others at work. */
function changed(random: SeededRandom, settings: Settings): Settings {
  const others = {
    lease_rate: random.pick([undefined, undefined, 0.5, 4, 7.5]),
    max_leased_tasks: random.pick([undefined, undefined, 2, 5]),
    fair: random.pick([undefined, true]),
    max_concurrent_per_tag: random.pick([undefined, undefined, 1, 2]),
    rate_per_tag: random.pick([undefined, undefined, 0.5, 1.5, 3]),
    ordered: random.pick([undefined, undefined, true]),
    max_tasks_per_tag: random.pick([undefined, undefined, 6]),
    storage_limit_per_tag: random.pick([undefined, undefined, 400]),
  };
  return { ...settings, ...Object.fromEntries(Object.entries(others).filter(() => random.percent(40))) };
}

async function perform(both: Comparison, random: SeededRandom, operation: keyof typeof ALL, always: Settings = {}) {
  if (operation === "change") await both.change({ ...changed(random, both.model.settings), ...always });
  else if (operation === "wait") await both.wait(times(2, () => () => both[draw(random, ON_TASKS)]()));
  else await both[operation]();
  both.model.settle();
  // A read may tidy up what an operation would have had to cope with, so not every step is followed by one.
  if (random.percent(20)) await both.checkTags();
}

async function withLog(both: Comparison, run: () => Promise<void>) {
  try {
    await run();
    await both.checkTags();
    await both.checkTasks();
  } catch (error) {
    throw new Error(`${error}\nafter these operations:\n${both.log.join("\n")}`, { cause: error });
  }
}

test.each(SEEDS)("random operations and changes of flow control keep to the model (seed %d)", async (seed) => {
  const seen = new Set<string>();
  const starts: Settings[] = [
    { max_leased_tasks: 5, lease_rate: 4 },
    { storage_limit_per_tag: 700 },
    { max_concurrent_per_tag: 2, rate_per_tag: 1.5 },
    { ordered: true },
  ];
  for (const [index, settings] of starts.entries()) {
    const random = new SeededRandom(seed, `start ${index}`);
    const server = await startTestServer({ queues: fileOf({}) });
    const both = new Comparison(server, random, (event) => seen.add(event));
    await withLog(both, async () => {
      await both.change(settings);
      for (let step = 0; step < 160; step++) {
        await perform(both, random, draw(random, { ...ALL, change: step < 70 ? 0 : 6 }));
        if (random.percent(5)) await both.checkTasks();
      }
    });
    await server.stop();
  }
  // The usual run proves little unless it reaches every limit, and the rarer effects.
  if (seed > 1) return;
  expect([...seen].sort()).toEqual([
    "a duplicate replaced a task",
    "a duplicate was dropped",
    "a retried task joined the back",
    "a waiting lease woke",
    "held by a backoff",
    "held by a pause",
    "held by lease_rate",
    "held by max_concurrent_per_tag",
    "held by max_leased_tasks",
    "held by ordered",
    "held by rate_per_tag",
    "refused for its number",
    "refused for its size",
  ]);
});

test.each(SEEDS)("a backlog is counted exactly, and no limit is passed, while it changes (seed %d)", async (seed) => {
  const seen = new Set<string>();
  const random = new SeededRandom(seed, "backlog");
  const { server, work } = await startWithHeldTagBackfill(fileOf({}));
  const both = new Comparison(server, random, (event) => seen.add(event));
  const performSome = async (weights: Partial<typeof ALL>) => {
    for (let step = 0; step < 25; step++) await perform(both, random, draw(random, weights), FAIR_WITHOUT_QUOTAS);
  };
  await withLog(both, async () => {
    await both.enqueue(900);
    await both.advance(SECOND);
    await both.enqueue(800);
    // Some leases end while they are being counted, and some outlast the count.
    for (const ms of [2 * SECOND, 6 * SECOND]) await both.lease({ maxTasks: 3, ms, tag: "", groupByTag: false });
    await both.change(random.pick([{ max_concurrent_per_tag: 2 }, { ordered: true }, { rate_per_tag: 3 }]));
    both.model.isCounting = true;
    while (both.model.isCounting) {
      await performSome(WHILE_COUNTING);
      both.log.push("one step of the count");
      work.allowedSteps = 1;
      await both.advance(SECOND);
      expect(work.allowedSteps).toBe(0);
      both.model.isCounting = (await server.tasks.listTags({ queue: "jobs" })).counting;
    }
    work.allowedSteps = Infinity;
    await performSome({ ...ALL, purge: 0 });
  });
  if (seed === 1) expect(seen).toContain("a lease while counting");
});
