import { describe, expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { stepClock, tagged } from "../support/flow.js";
import { type Behaviour, hold, startHandler } from "../support/handler.js";
import { type PushRig, pushQueues, QUEUE, type Spec, startPush } from "../support/push.js";
import { times } from "../support/queue.js";
import { START } from "../support/server.js";

/** A task that has failed stays out of the way. */
const SLOW_RETRY = { retry_parameters: { min_backoff_seconds: 3000, max_backoff_seconds: 3000 } };
const FAIR = { flow_control: { fair: true } };

const named = (prefix: string, count: number, spec: Spec = {}): Spec[] =>
  times(count, (index) => ({ name: `${prefix}${index}`, ...spec }));

async function add(push: PushRig, tasks: Spec[]) {
  await push.server.tasks.enqueueTasks({ requests: tasks.map((task) => ({ queue: QUEUE, task })), atomic: true });
  await push.quiet();
}

const statsOf = async ({ server }: PushRig) => (await server.queues.getQueue({ name: QUEUE })).queue.stats;
const isBackingOff = async (push: PushRig) => (await statsOf(push)).waitingReason.includes("backing off");
const reasonsOfTags = async ({ server }: PushRig) =>
  Object.fromEntries((await server.tasks.listTags({ queue: QUEUE })).tags.map((tag) => [tag.tag, tag.waitingReason]));

/** Five tasks have got a 503, and `waiting` have been added since. `sent` gives the requests since the last look. */
async function startInTrouble(waiting: Spec[], queue: object = {}) {
  const push = await startPush({ behaviour: 503, queue: { ...SLOW_RETRY, ...queue } });
  await add(
    push,
    times(5, (index) => ({ tag: `first${index}` })),
  );
  if (waiting.length > 0) await add(push, waiting);
  let seen = 5;
  function sent(): string[] {
    const names = push.handler.names().slice(seen);
    seen += names.length;
    return names;
  }
  return { push, sent };
}

async function advanceInSteps(push: PushRig, steps: number, ms: number) {
  for (let step = 0; step < steps; step++) await push.advance(ms);
}

describe("a queue backs off from an origin", () => {
  test.each<[string, Behaviour | "refuses", string]>([
    ["429", 429, "HTTP 429"],
    ["503", 503, "HTTP 503"],
    ["no connection", "refuses", "no connection"],
    ["a connection that is closed at once", ({ response }) => response.destroy(), "no connection"],
  ])("after five different tasks in a row get %s", async (_, behaviour, cause) => {
    const push = await startPush({ behaviour: behaviour === "refuses" ? 200 : behaviour, queue: SLOW_RETRY });
    if (behaviour === "refuses") await push.handler.close();
    await add(push, named("t", 4, { url: "/hook?key=top-secret" }));
    expect(await statsOf(push)).toMatchObject({ enforcedRate: 500, waitingReason: "" });
    await push.enqueue();
    const origin = push.handler.url;
    const waitingReason = `the queue is backing off from ${origin}`;
    expect(await statsOf(push)).toMatchObject({ enforcedRate: 1, waitingReason: `${waitingReason} (${cause})` });
    expect(await push.task(await push.enqueue())).toMatchObject({ state: TaskState.DUE, attempts: 0, waitingReason });
    const lines = push.server.logs.filter(({ message }) => message.includes("backs off"));
    expect(lines.map(({ fields }) => fields)).toEqual([{ queue: QUEUE, origin, cause }]);
  });

  test("but not for the retries of four tasks, for other failures, or if another response breaks the row", async () => {
    const push = await startPush({ behaviour: 503 });
    await add(push, named("t", 4));
    await advanceInSteps(push, 3, SECOND);
    expect([push.handler.deliveries.length, await isBackingOff(push)]).toEqual([16, false]);
    push.handler.behaviour = 500;
    await add(push, named("error", 6));
    push.handler.behaviour = 503;
    await add(push, named("again", 4));
    expect(await isBackingOff(push)).toBe(false);
  });

  test("but not for missed deadlines", async () => {
    const push = await startPush({ behaviour: hold, queue: SLOW_RETRY });
    await add(push, named("t", 6));
    await push.handler.nth(6);
    await push.advance(10 * MINUTE);
    expect(await statsOf(push)).toMatchObject({ retrying: 6n, waitingReason: "" });
  });

  test("with single probes, oldest and newest in turn, whose pauses grow to 30 s, and uses no other task's attempts", async () => {
    const { push, sent } = await startInTrouble(named("t", 20));
    for (const seconds of [1, 2, 4, 8, 16, 30, 30]) {
      expect((await statsOf(push)).enforcedRate).toBeCloseTo(1 / seconds);
      await push.expectSentAfter(seconds * SECOND);
    }
    expect(sent()).toEqual(["t0", "t19", "t1", "t18", "t2", "t17", "t3"]);
    expect((await push.task("t10")).attempts).toBe(0);
  });

  test("with probes that do not wait for each other", async () => {
    const { push } = await startInTrouble(named("t", 5));
    push.handler.behaviour = hold;
    for (const seconds of [1, 2, 4]) await push.expectSentAfter(seconds * SECOND);
    expect(push.handler.held()).toBe(3);
  });

  test("with probes that go round, so that tasks which always meet trouble keep no other waiting", async () => {
    const push = await startPush({ behaviour: ({ taskName, respond }) => respond(taskName === "good" ? 200 : 503) });
    await add(push, named("bad", 5, { priority: 5 }));
    await add(push, [{ name: "older" }, { name: "good" }, { name: "newer" }]);
    for (const seconds of [1, 2, 4]) await push.advance(seconds * SECOND);
    expect(push.handler.names().slice(5, 8)).toEqual(["older", "newer", "good"]);
  });

  test.each([{}, FAIR, { flow_control: { max_concurrent_per_tag: 1 } }])(
    "while its other origins and other queues go on, with %j",
    async (queue) => {
      const { push, sent } = await startInTrouble(named("t", 600), queue);
      const other = await startHandler();
      await add(push, named("other", 3, { httpUrl: other.url }));
      await other.nth(3);
      expect(sent()).toEqual([]);
      await push.deliver({}, "default");
    },
  );

  test("and shares a slow rate between probes and its other origins", async () => {
    const { push, sent } = await startInTrouble(named("t", 9), { rate: "1/m", bucket_size: 5 });
    const other = await startHandler();
    await add(push, named("other", 9, { httpUrl: other.url }));
    await advanceInSteps(push, 6, MINUTE);
    expect([sent().length, other.deliveries.length]).toEqual([3, 3]);
  });

  test("and lists and counts the waiting tasks as due", async () => {
    const { push } = await startInTrouble(named("t", 3));
    const { tasks } = push.server;
    const first = await tasks.listTasks({ queue: QUEUE, state: TaskState.DUE, pageSize: 2 });
    const rest = await tasks.listTasks({ queue: QUEUE, state: TaskState.DUE, pageToken: first.nextPageToken });
    expect([...first.tasks, ...rest.tasks].map(({ name }) => name)).toEqual(["t0", "t1", "t2"]);
    expect(await tasks.summarizeTasks({ queue: QUEUE })).toMatchObject({
      due: { tasks: 3n },
      scheduled: { tasks: 5n },
    });
    expect((await statsOf(push)).oldestEta.seconds).toBe(BigInt(START / SECOND));
  });

  test.each(["a", "b"])("and finds the oldest ETA among them, under the tag %s", async (tag) => {
    const { push } = await startInTrouble([{ tag }], FAIR);
    await push.advance(SECOND - 1);
    await add(push, tagged(tag === "a" ? "b1" : "a1"));
    expect((await statsOf(push)).oldestEta).toMatchObject({ seconds: BigInt(START / SECOND), nanos: 0 });
  });

  test("and gives that as the reason of an ordered tag's first task", async () => {
    const { push } = await startInTrouble(tagged("a1 a2"), { flow_control: { ordered: true } });
    const reason = `the queue is backing off from ${push.handler.url}`;
    expect([(await push.task("a1")).waitingReason, (await reasonsOfTags(push)).a]).toEqual([reason, reason]);
    expect((await push.task("a2")).waitingReason).toContain("an earlier task of this tag");
  });
});

describe("trouble that is not the origin's holds others up only briefly", () => {
  const onlyGood: Behaviour = ({ taskName, respond }) => respond(taskName.startsWith("good") ? 200 : 429);
  const good = (push: PushRig) => push.handler.names().filter((name) => name.startsWith("good"));

  test("a tag's backlog hides no other tag from the probes or from the recovery", async () => {
    const push = await startPush({ behaviour: onlyGood, queue: { ...FAIR, ...SLOW_RETRY, bucket_size: 5 } });
    await add(push, named("early", 100, { tag: "noisy" }));
    await add(push, named("good", 10, { tag: "quiet" }));
    await add(push, named("late", 100, { tag: "noisy" }));
    await advanceInSteps(push, 24, SECOND / 4);
    expect(good(push)).toHaveLength(10);
  });

  test.each([
    ["five tasks that always meet it", {}, 5],
    ["a tag that always meets it", FAIR, 50],
  ])("a new task does not sit out the long pause of %s", async (_, queue, count) => {
    const push = await startPush({ behaviour: onlyGood, queue: { ...queue, bucket_size: 5 } });
    await add(push, named("bad", count, { tag: "noisy" }));
    for (const name of ["good1", "good2"]) {
      while ((await statsOf(push)).enforcedRate > 1 / 30) await push.advance(2 * SECOND);
      await push.enqueue({ name, tag: "quiet" });
      await push.advance(SECOND);
      expect(good(push).at(-1)).toBe(name);
    }
  });

  test("nor the turns of many tags that always meet it", async () => {
    const push = await startPush({ behaviour: onlyGood, queue: FAIR });
    await add(push, tagged("a1 b1 c1 d1 e1 f1 g1"));
    await push.advance(SECOND / 2);
    await push.enqueue({ name: "good", tag: "z" });
    await advanceInSteps(push, 5, SECOND / 2);
    expect(good(push)).toEqual(["good"]);
  });

  test("but the pauses start afresh only once, however many tags come", async () => {
    const { push, sent } = await startInTrouble([], FAIR);
    for (let second = 0; second < 33; second++) {
      await push.enqueue({ tag: `new${second}` });
      await push.advance(SECOND);
    }
    expect(sent()).toHaveLength([1, 1, 2, 4, 8, 16].length);
  });
});

describe("after any other response", () => {
  test.each([200, 500])("such as %i, the pace doubles until it is back", async (status) => {
    const { push, sent } = await startInTrouble(named("t", 100), { rate: "40/s", bucket_size: 100 });
    push.handler.behaviour = status;
    await push.advance(SECOND);
    const seen = [];
    for (let step = 0; step < 5; step++) {
      seen.push([(await statsOf(push)).enforcedRate, sent().length]);
      await push.advance(SECOND / 2);
    }
    expect(seen).toEqual([
      [2, 2],
      [4, 1],
      [8, 2],
      [16, 4],
      [32, 8],
    ]);
    expect(await statsOf(push)).toMatchObject({ enforcedRate: 40, waitingReason: "" });
    expect(push.handler.deliveries).toHaveLength(105);
    expect(push.server.logs.at(-1)).toMatchObject({
      message: "the queue no longer backs off from an origin",
      fields: { origin: push.handler.url },
    });
  });

  test("five more tasks in trouble bring the probes back", async () => {
    const { push, sent } = await startInTrouble(named("t", 50));
    push.handler.behaviour = 200;
    await push.advance(SECOND);
    push.handler.behaviour = 429;
    await advanceInSteps(push, 5, SECOND / 2);
    expect([sent().length, (await statsOf(push)).enforcedRate]).toEqual([7, 1]);
  });

  test("higher priorities go first", async () => {
    const { push, sent } = await startInTrouble([...named("low", 5), ...named("high", 2, { priority: 3 })]);
    push.handler.behaviour = 200;
    await push.advance(SECOND);
    await advanceInSteps(push, 1, SECOND / 2);
    expect(sent()).toEqual(["low0", "high0", "high1"]);
  });

  test("an ordered queue has kept the order of each tag", async () => {
    const retry_parameters = { min_backoff_seconds: 1, max_backoff_seconds: 1 };
    const tasks = tagged("a1 b1 a2 b2 a3 b3");
    const { push, sent } = await startInTrouble(tasks, { flow_control: { ordered: true }, retry_parameters });
    for (const seconds of [1, 2]) await push.advance(seconds * SECOND);
    const probes = sent();
    expect([probes.length, probes.filter((name) => /^[ab][23]$/.test(name))]).toEqual([2, []]);
    push.handler.behaviour = 200;
    await advanceInSteps(push, 6, 2 * SECOND);
    const names = sent();
    for (const tag of "ab")
      expect(names.filter((name) => /^.\d$/.test(name) && name[0] === tag)).toEqual([1, 2, 3].map((n) => tag + n));
  });

  test("a tag's limit still holds", async () => {
    const { push, sent } = await startInTrouble(tagged("a1 a2 a3 b1"), { flow_control: { max_concurrent_per_tag: 1 } });
    push.handler.behaviour = hold;
    for (const seconds of [1, 2, 4, 8]) await push.advance(seconds * SECOND);
    expect(sent()).toEqual(["a1", "b1"]);
  });
});

describe("no task stays stuck", () => {
  test.each<[string, (push: PushRig) => Promise<unknown>]>([
    ["a restart", (push) => push.server.restart()],
    [
      "a pause",
      async ({ server, advance }) => {
        await server.queues.pauseQueue({ name: QUEUE });
        await advance(SECOND / 2);
        await server.queues.resumeQueue({ name: QUEUE });
      },
    ],
    [
      "a reschedule",
      ({ server }) => server.tasks.rescheduleTask({ queue: QUEUE, name: "t3", countdown: { seconds: 2n } }),
    ],
    ["a step back of the clock", (push) => stepClock(push.server, -HOUR)],
    [
      "the queue has become ordered",
      (push) => push.server.reload(pushQueues({ [QUEUE]: { flow_control: { ordered: true } } })),
    ],
  ])("after %s", async (_, change) => {
    const { push, sent } = await startInTrouble(named("t", 20));
    await change(push);
    await push.quiet();
    expect(sent()).toEqual([]);
    push.handler.behaviour = 200;
    await advanceInSteps(push, 8, SECOND);
    expect(sent().sort()).toEqual(times(20, (index) => `t${index}`).sort());
  });

  test("when its target gets another address", async () => {
    const { push } = await startInTrouble(named("t", 30));
    const [second, third] = [await startHandler(503), await startHandler()];
    push.server.replaceDestinations({ services: { default: second.url } });
    await second.nth(30);
    await push.quiet();
    await add(push, named("later", 30));
    await push.server.restart({ services: { default: third.url } });
    await push.advance(SECOND);
    await third.nth(30);
  });

  test("when the queue gets another target, or past its task_age_limit", async () => {
    const other = await startHandler();
    const retry_parameters = { task_age_limit: "1s", task_retry_limit: 0 };
    const push = await startPush({
      behaviour: 503,
      queue: { retry_parameters },
      server: ({ url }) => ({ services: { default: url, other: other.url } }),
    });
    await add(push, named("first", 5));
    await add(push, named("t", 50));
    await advanceInSteps(push, 2, 2 * SECOND);
    await push.server.reload(pushQueues({ [QUEUE]: { target: "other", retry_parameters } }));
    await push.advance(4 * SECOND);
    await other.nth(48);
  });

  test("and an origin is forgotten once the queue has no task for it", async () => {
    const { push } = await startInTrouble([]);
    await push.server.tasks.cancelTasks({ queue: QUEUE, tag: "first0" });
    await push.advance(MINUTE);
    expect(await isBackingOff(push)).toBe(true);
    for (const index of [1, 2, 3, 4]) await push.server.tasks.cancelTasks({ queue: QUEUE, tag: `first${index}` });
    await push.advance(MINUTE);
    expect(await isBackingOff(push)).toBe(false);
  });

  test("or is purged", async () => {
    const { push } = await startInTrouble(named("t", 2));
    await push.server.queues.purgeQueue({ name: QUEUE });
    await push.deliver();
    await add(push, named("again", 4));
    expect(await isBackingOff(push)).toBe(true);
  });
});

describe("exempt are", () => {
  test("RunTask, which sends a waiting task, and whose failures start no backoff", async () => {
    const { push, sent } = await startInTrouble(named("t", 2));
    await push.server.tasks.runTask({ queue: QUEUE, name: "t1" });
    await push.quiet();
    expect(sent()).toEqual(["t1"]);

    await push.server.queues.purgeQueue({ name: QUEUE });
    await add(push, named("later", 6, { countdown: { seconds: 60n } }));
    for (let index = 0; index < 6; index++) await push.server.tasks.runTask({ queue: QUEUE, name: `later${index}` });
    await push.quiet();
    expect([sent().length, await isBackingOff(push)]).toEqual([6, false]);
  });

  test("cron jobs", async () => {
    const cron = JSON.stringify({
      cron: times(7, (index) => ({ url: `/${index}`, schedule: "every 1 minutes synchronized" })),
    });
    const push = await startPush({ behaviour: 503, server: () => ({ cron }) });
    await push.advance(MINUTE);
    const first = push.handler.deliveries.length;
    await push.advance(MINUTE);
    expect([first >= 7, push.handler.deliveries.length - first]).toEqual([true, 7]);
  });
});

describe("a Retry-After", () => {
  const asksFor =
    (seconds: number, status = 429): Behaviour =>
    ({ headers, respond }) =>
      headers["x-leasehold-tag"] === "a" ? respond(status, { "Retry-After": seconds }) : respond(200);

  test.each([429, 503])("of a %i holds the task's tag at once, and no other", async (status) => {
    const push = await startPush({ behaviour: asksFor(60, status), queue: FAIR });
    await add(push, tagged("a1"));
    await add(push, tagged("a2 b1"));
    expect(push.handler.names()).toEqual(["a1", "b1"]);
    const reason = "a handler's Retry-After holds the tag until 2030-01-01T00:01:00.000Z";
    expect([(await push.task("a2")).waitingReason, await reasonsOfTags(push)]).toEqual([reason, { a: reason }]);
    await push.server.restart();
    await push.advance(MINUTE - 1);
    expect(push.handler.deliveries).toHaveLength(2);
    await push.advance(1);
    expect(push.handler.deliveries).toHaveLength(4);
  });

  test("holds it for at most max_backoff_seconds, even if the tag has no task left", async () => {
    const retry_parameters = { max_backoff_seconds: 90, task_retry_limit: 0 };
    const push = await startPush({ behaviour: asksFor(9999), queue: { ...FAIR, retry_parameters } });
    await add(push, tagged("a1"));
    await push.advance(70 * SECOND);
    await add(push, tagged("a2"));
    await push.expectSentAfter(20 * SECOND);
  });

  test("keeps 200 tasks of a tag from being sent, and probes too", async () => {
    const push = await startPush({ behaviour: asksFor(60), queue: { ...FAIR, rate: "100/s", bucket_size: 10 } });
    await add(push, named("a", 200, { tag: "a" }));
    await add(push, tagged("b1"));
    await advanceInSteps(push, 5, 10 * SECOND);
    expect(push.handler.names().slice(10)).toEqual(["b1"]);
  });

  test.each([
    ["on a queue that is not fair", {}, 429],
    ["of another status", FAIR, 500],
  ])("holds no tag %s", async (_, queue, status) => {
    const push = await startPush({ behaviour: asksFor(60, status), queue });
    await add(push, tagged("a1"));
    await push.deliver({ tag: "a" });
  });
});

test.each([
  ["a default queue", { rate: "5/s", bucket_size: 5 }, Infinity],
  ["a fast queue", { rate: "500/s", bucket_size: 100 }, Infinity],
  ["a fast queue, midway", { rate: "500/s", bucket_size: 100 }, 50],
])("an app that is down for 5 s loses none of 200 tasks with a retry limit of 4, on %s", async (_, rate, diesAt) => {
  let delivered = 0;
  const behaviour: Behaviour = ({ response, respond }) => {
    const isDown = push.server.clock.now() < START + 5 * SECOND && (diesAt === Infinity || delivered >= diesAt);
    if (isDown) response.destroy();
    else respond(200, {}, String(++delivered));
  };
  const push = await startPush({ behaviour, queue: { ...rate, retry_parameters: { task_retry_limit: 4 } } });
  await push.enqueueMany(200);
  await advanceInSteps(push, 20, SECOND / 4);
  for (let second = 0; second < 60 && delivered < 200; second++) await push.advance(SECOND);
  expect([delivered, (await statsOf(push)).failed]).toEqual([200, 0n]);
});
