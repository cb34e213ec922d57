import { inspect } from "node:util";
import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { SeededRandom } from "../../soak/seeded-random.js";
import { HOUR, SECOND } from "../../src/core/time.js";
import { times } from "../support/queue.js";
import { checkAgainstModel, checkEmpty, checkSettled, History } from "../support/workflow-model/checks.js";
import { QUEUES, WorkflowDriver } from "../support/workflow-model/driver.js";
import { WorkflowModel } from "../support/workflow-model/model.js";
import { shrinkSteps, startStepped } from "../support/workflow-model/servers.js";

/** For a longer search, set WORKFLOW_MODEL_SEEDS to the number of seeds. */
const SEEDS = times(Number(process.env.WORKFLOW_MODEL_SEEDS ?? 1), (index) => index + 1);

/** How often each operation is drawn. */
const CALLS = {
  create: 7,
  add: 8,
  lease: 22,
  complete: 18,
  fail: 14,
  retryTasks: 8,
  retryWorkflow: 5,
  cancelTask: 2,
  cancelMany: 2,
  cancelWorkflow: 1,
  deleteQueue: 1,
  createQueues: 4,
};
const IN_TIME = { advance: 5, restart: 1 };

const RARER_EFFECTS = [
  "a skipped task was blocked again",
  "an always task ran after a broken one",
  "on_finish was renewed",
  "on_finish was retried",
];

function draw<Name extends string>(random: SeededRandom, weights: Record<Name, number>): Name {
  return random.pick(Object.entries<number>(weights).flatMap(([name, weight]) => times(weight, () => name as Name)));
}

type Operation = keyof typeof CALLS | keyof typeof IN_TIME | "limit" | "step";

/** An operation that finds nothing to work on logs nothing, and needs no check. */
async function performOne<Name extends Operation>(
  driver: WorkflowDriver,
  weights: Record<Name, number>,
  check: () => Promise<void>,
): Promise<void> {
  const logged = driver.log.length;
  await driver[draw(driver.random, weights)]();
  if (driver.log.length > logged) await check();
}

function shrinkStepsAtRandom(random: SeededRandom): void {
  const small = () => random.between(1, 3);
  shrinkSteps({ events: small(), edges: small(), rounds: small(), pendingMembers: small(), chores: small() });
}

/** Runs the operations, then works every workflow to its end, and checks that nothing is left once they are dropped. */
async function runToTheEnd(driver: WorkflowDriver, operate: () => Promise<void>, check: () => Promise<void>) {
  const { servers, model } = driver;
  try {
    await driver.createQueues();
    await driver.look();
    await operate();
    servers.work.allowedSteps = Infinity;
    await driver.createQueues();
    for (let round = 0; driver.workflows.length > 0; round++) {
      expect(round, "the rounds that the workflows take to end").toBeLessThan(60);
      await driver.advance(2 * SECOND);
      await check();
      const hasWork = [...driver.queues.values()].flat().some(({ state }) => state === TaskState.DUE);
      for (const queue of QUEUES) await driver.lease(queue);
      await driver.completeAll();
      model?.settle();
      if (!hasWork) await driver.advance(HOUR);
      await check();
    }
    // A dropped workflow is not listed, and its steps may have been held until now.
    await driver.advance(SECOND);
    await checkEmpty(driver);
    expect(servers.errors).toEqual([]);
  } catch (error) {
    const logged = servers.errors.slice(0, 1).map((fields) => inspect(fields));
    throw new Error([error, ...logged, "after these operations:", ...driver.log].join("\n"), { cause: error });
  }
}

test.each(SEEDS)("random operations on workflows keep to the model (seed %d)", async (seed) => {
  const servers = await startStepped();
  const model = new WorkflowModel(servers.clock.now());
  const driver = new WorkflowDriver(servers, new SeededRandom(seed, "model"), model);
  const check = async () => {
    await servers.settled();
    model.settle();
    await driver.look();
    checkAgainstModel(driver, model);
    await checkSettled(driver);
  };
  const operate = async () => {
    while (driver.log.length < 130) await performOne(driver, { ...CALLS, ...IN_TIME }, check);
  };
  await runToTheEnd(driver, operate, check);
  // The usual run proves little unless it reaches the rarer effects.
  if (seed === 1) expect([...model.seen]).toEqual(expect.arrayContaining(RARER_EFFECTS));
});

test.each(SEEDS)("operations between any two steps release nothing early or twice (seed %d)", async (seed) => {
  const servers = await startStepped();
  const driver = new WorkflowDriver(servers, new SeededRandom(seed, "between steps"));
  const history = new History(driver);
  shrinkStepsAtRandom(driver.random);
  const check = async () => {
    await servers.settled();
    await driver.look();
    history.check();
    if (servers.work.allowedSteps > 0) await checkSettled(driver);
  };
  const operate = async () => {
    servers.work.allowedSteps = 0;
    while (driver.log.length < 250) await performOne(driver, { ...CALLS, ...IN_TIME, limit: 2, step: 40 }, check);
  };
  await runToTheEnd(driver, operate, check);
});

test.each(SEEDS)("concurrent operations on several servers leave every workflow sound (seed %d)", async (seed) => {
  const servers = await startStepped({ count: 3 });
  const driver = new WorkflowDriver(servers, new SeededRandom(seed, "concurrent"));
  const history = new History(driver);
  shrinkStepsAtRandom(driver.random);
  const check = async () => {
    await servers.advance(SECOND);
    await driver.look();
    for (const seen of driver.workflows) history.checkReleases(seen, false);
    await checkSettled(driver);
  };
  const operate = async () => {
    for (let count = 0; count < 30; count++) {
      await Promise.all(times(8, () => driver[draw(driver.random, { ...CALLS, limit: 2 })]()));
      await check();
    }
  };
  await runToTheEnd(driver, operate, check);
});
