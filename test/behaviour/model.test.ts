import fc from "fast-check";
import { expect, test } from "vitest";
import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { SECOND } from "../../src/core/time.js";
import { startKeeping } from "../support/kept.js";
import { type Lease, PullModel } from "../support/pull-model.js";
import { verdictsOf } from "../support/queue.js";
import { bytes, duration, epochMs, text, verdict } from "../support/rpc.js";
import { START } from "../support/server.js";

const RULES = { retryLimit: 2, storageLimit: 600, tombstoneMs: 6 * SECOND, keepMs: 9 * SECOND };
const QUEUES = `
total_storage_limit: ${RULES.storageLimit}B
queue:
- name: jobs
  mode: pull
  keep_finished: ${RULES.keepMs / SECOND}s
  retry_parameters: { task_retry_limit: ${RULES.retryLimit} }`;

// Few names, tags and instants, so that operations collide often.
const name = fc.constantFrom(..."abcdefgh");
const tag = fc.constantFrom("", "", "red", "blue");
const durationMs = (min: number, max: number) => fc.integer({ min, max }).map((count) => count * SECOND);
/** Counts back from the latest lease. */
const age = fc.nat(3);
const optional = <T>(arbitrary: fc.Arbitrary<T>) => fc.option(arbitrary, { nil: undefined, freq: 3 });

const keepMs = fc.constantFrom(undefined, undefined, 0, 2 * SECOND, 100 * SECOND);
const note = fc.constantFrom("", "half", "all of it");

const kind = <K extends string>(value: K) => fc.constant<K>(value);
const weighted = <T>(weight: number, arbitrary: fc.Arbitrary<T>) => ({ weight, arbitrary });

const lease = fc.record({
  kind: kind("lease"),
  maxTasks: fc.integer({ min: 1, max: 3 }),
  ms: durationMs(1, 3),
  tag,
  groupByTag: fc.boolean(),
  agesToDelete: fc.oneof(weighted(3, fc.constant([])), weighted(1, fc.array(age, { maxLength: 2 }))),
});
const fail = fc.record({
  kind: kind("fail"),
  age,
  error: fc.constantFrom("timeout", "no such user\n    at handler"),
  retryAfterMs: optional(durationMs(0, 1)),
  permanent: fc.constantFrom(false, false, true),
});

const finish = fc.record({ kind: kind("finish"), age, result: note });

const operation = fc.oneof(
  weighted(
    32,
    fc.record({ kind: kind("enqueue"), name, tag, size: fc.nat(80), countdownMs: durationMs(0, 1), keepMs }),
  ),
  weighted(20, lease),
  weighted(
    10,
    fc.record({
      kind: kind("modify"),
      age,
      ms: fc.oneof(durationMs(0, 0), durationMs(1, 4)),
      unused: fc.boolean(),
      progress: optional(note),
    }),
  ),
  weighted(6, fail),
  weighted(7, fc.record({ kind: kind("put off"), age, ms: durationMs(0, 2), withToken: fc.boolean() })),
  weighted(2, fc.record({ kind: kind("reschedule"), name, ms: durationMs(0, 2) })),
  weighted(7, fc.record({ kind: kind("retry failed"), tag: optional(tag) })),
  weighted(5, fc.record({ kind: kind("delete failed"), tag: optional(tag) })),
  weighted(4, finish),
  weighted(3, fc.record({ kind: kind("cancel"), name })),
  weighted(1, fc.record({ kind: kind("cancel tag"), tag })),
  weighted(8, fc.record({ kind: kind("wait"), name })),
  weighted(3, fc.record({ kind: kind("remove"), name })),
  weighted(4, fc.record({ kind: kind("retry"), name })),
  weighted(14, fc.record({ kind: kind("advance"), ms: durationMs(1, 3) })),
  weighted(2, fc.record({ kind: kind("advance"), ms: durationMs(50, 60) })),
  weighted(1, fc.record({ kind: kind("pause") })),
  weighted(4, fc.record({ kind: kind("resume") })),
  weighted(1, fc.record({ kind: kind("purge") })),
  weighted(1, fc.record({ kind: kind("restart") })),
);
type Operation = typeof operation extends fc.Arbitrary<infer T> ? T : never;

/** Few single operations hit a running lease, so a lease is often followed at once by a report on its last task. */
const leaseAndReport = fc
  .tuple(lease, fc.oneof(fail, fail, finish))
  .map(([first, second]): Operation[] => [first, { ...second, age: 0 }]);
const sequence = fc.oneof(weighted(6, fc.tuple(operation)), weighted(1, leaseAndReport));

/** Runs the operations on a fresh server and on the model, and notes in `seen` what came of them. */
async function compare(operations: Operation[], seen: Set<string>) {
  const { server, jobs } = await startKeeping({
    queues: QUEUES,
    policy: { taskTombstoneMs: RULES.tombstoneMs },
  });
  const model = new PullModel(RULES);
  const leases: (Lease & { leaseToken: string })[] = [];

  async function agree(call: Promise<unknown>, expected: string) {
    expect(await verdict(call)).toBe(expected);
    seen.add(expected);
    return expected === "OK" ? "accepted" : "refused";
  }

  async function perform(step: Operation) {
    const held = "age" in step ? leases.at(-1 - step.age) : undefined;
    switch (step.kind) {
      case "enqueue": {
        const { name, tag, size, countdownMs, keepMs } = step;
        const keep = keepMs === undefined ? undefined : duration(keepMs);
        const call = jobs.enqueue({ name, tag, payload: new Uint8Array(size), countdown: duration(countdownMs), keep });
        const wasStored = name in model.snapshot();
        const expected = model.enqueue(name, tag, size, countdownMs, keepMs);
        if (wasStored && expected === "OK") seen.add("a kept task's name used again");
        return agree(call, expected);
      }
      case "lease": {
        const { maxTasks, ms, tag, groupByTag } = step;
        const finished = step.agesToDelete.flatMap((age) => leases.at(-1 - age) ?? []);
        const { tasks, deleteResults } = await server.tasks.leaseTasks({
          queue: "jobs",
          maxTasks,
          leaseDuration: duration(ms),
          tag,
          groupByTag,
          delete: finished.map(({ name, leaseToken }) => ({ queue: "jobs", name, leaseToken })),
        });
        const verdicts = finished.map(({ name, lease }) => model.delete(name, lease));
        expect(verdictsOf({ results: deleteResults })).toEqual(verdicts);
        if (verdicts.includes("OK")) seen.add("a lease that deletes");
        const expected = model.lease(maxTasks, ms, tag, groupByTag);
        expect(tasks).toMatchObject(expected.map(({ name, attempt }) => ({ name, attempt })));
        return leases.push(...expected.map((lease, index) => ({ ...lease, leaseToken: tasks[index].leaseToken })));
      }
      case "modify": {
        const unused = step.unused && step.ms === 0;
        if (!held) return;
        const progress = step.progress === undefined ? undefined : bytes(step.progress);
        const change = { name: held.name, leaseToken: held.leaseToken, leaseDuration: duration(step.ms) };
        const call = server.tasks.modifyLease({ queue: "jobs", ...change, unused, progress });
        return agree(call, model.modify(held, step.ms, unused, step.progress));
      }
      case "fail": {
        const { error, retryAfterMs, permanent } = step;
        const fields = {
          error,
          permanent,
          retryAfter: retryAfterMs === undefined ? undefined : duration(retryAfterMs),
        };
        return held && agree(jobs.fail(held, fields), model.fail(held, error, retryAfterMs, permanent));
      }
      case "put off":
        if (!step.withToken) return held && perform({ kind: "reschedule", name: held.name, ms: step.ms });
        return held && agree(jobs.reschedule(held, step.ms), model.reschedule(held.name, step.ms, held.lease));
      case "reschedule":
        return agree(jobs.reschedule(step.name, step.ms), model.reschedule(step.name, step.ms));
      case "retry failed": {
        const call = server.tasks.retryFailedTasks({ queue: "jobs", tag: step.tag });
        const expected = model.retryFailed(step.tag);
        if (typeof expected === "string") return agree(call, expected);
        if (expected > 0 && step.tag !== undefined) seen.add("a retry by tag");
        return expect((await call).retried).toBe(expected);
      }
      case "delete failed": {
        const { deleted } = await server.tasks.deleteFailedTasks({ queue: "jobs", tag: step.tag });
        if (deleted > 0 && step.tag !== undefined) seen.add("a delete by tag");
        return expect(deleted).toBe(model.deleteFailed(step.tag));
      }
      case "finish":
        if (!held) return;
        await agree(jobs.complete(held, step.result), model.delete(held.name, held.lease, step.result));
        return perform({ kind: "wait", name: held.name });
      case "cancel":
        return agree(jobs.cancel(step.name), model.cancel(step.name));
      case "cancel tag":
        return expect(await jobs.cancelTag(step.tag)).toBe(model.cancelTag(step.tag));
      case "wait": {
        const expected = model.wait(step.name);
        if (typeof expected === "string") return agree(jobs.wait(step.name), expected);
        const { result, progress, ...rest } = await jobs.wait(step.name);
        if (result.length > 0) seen.add("a result");
        return expect({ ...rest, result: text(result), progress: text(progress) }).toMatchObject(expected);
      }
      case "remove":
        return agree(jobs.remove(step.name), model.delete(step.name));
      case "retry":
        return agree(jobs.retry(step.name), model.retry(step.name));
      case "advance":
        model.advance(step.ms);
        return server.advance(step.ms);
      case "pause":
      case "resume":
        model.paused = step.kind === "pause";
        return jobs[step.kind]();
      case "purge":
        return expect(await jobs.purge()).toBe(model.purge());
      case "restart":
        return server.restart();
    }
  }

  async function checkState(withKept: boolean) {
    const [{ tasks }, stats, storage, ...kept] = await Promise.all([
      jobs.list(),
      jobs.stats(),
      server.queues.getStorage(),
      ...(withKept ? [TaskState.COMPLETED, TaskState.CANCELLED] : []).map((state) => jobs.list({ state })),
    ]);
    const listed = [...tasks, ...kept.flatMap((page) => page.tasks)];
    const stored = Object.fromEntries(
      listed.map(({ name, state, attempts, spec, lastAttempt, progress }) => [
        name,
        {
          state,
          attempts,
          eta: Number(epochMs(spec?.eta)) - START,
          lastError: lastAttempt?.outcome,
          progress: text(progress),
        },
      ]),
    );
    expect(stored).toEqual(model.snapshot(withKept));
    const [leased, failed] = [TaskState.LEASED, TaskState.FAILED].map(
      (state) => tasks.filter((task) => task.state === state).length,
    );
    const { usedBytes, retrying, errorsLastMinute, finishedBytes, completed: doneLastHour } = model;
    const totals = { bytes: usedBytes, retrying, errorsLastMinute, finishedBytes, doneLastHour };
    const counts = { tasks: tasks.length - failed, leased, failed, ...totals };
    expect(Object.fromEntries(Object.keys(counts).map((key) => [key, Number(stats[key])]))).toEqual(counts);
    expect([storage.usedBytes, storage.finishedBytes].map(Number)).toEqual([usedBytes, finishedBytes]);
    for (const task of listed) seen.add(TaskState[task.state]);
  }

  async function checkHistories() {
    for (const name of Object.keys(model.snapshot()).filter((name) => model.historyOf(name)?.length)) {
      const outcomes = (await jobs.get(name)).attemptHistory.map(({ outcome }) => outcome);
      expect(outcomes).toEqual(model.historyOf(name));
      if (outcomes.slice(0, -1).includes("no such user")) seen.add("a shortened error");
    }
  }

  try {
    for (const step of operations) {
      const wasRefused = (await perform(step)) === "refused";
      // A read may tidy up what an operation would have had to cope with, so not every step is followed by one.
      if (step.kind === "advance" || step.kind === "enqueue") continue;
      // Most operations with a random name or lease are refused, and the next check would still find a change.
      if (wasRefused || step.kind === "wait") continue;
      // The size of the kept tasks is always compared, so listing them each time would add little.
      await checkState(["cancel", "cancel tag", "remove", "purge", "restart"].includes(step.kind));
      if (step.kind === "fail") await checkHistories();
    }
    await checkState(true);
    await checkHistories();
  } finally {
    await server.stop();
  }
}

test("random operations and clock steps leave the server and a plain model in agreement", async () => {
  const seen = new Set<string>();
  const operations = fc.array(sequence, { maxLength: 170, size: "max" }).map((sequences) => sequences.flat());
  await fc.assert(
    fc.asyncProperty(operations, (steps) => compare(steps, seen)),
    { seed: 20300101, numRuns: 10, unbiased: true, interruptAfterTimeLimit: 45_000, markInterruptAsFailure: true },
  );
  // The runs prove little unless they reach every state and error, and the rarer effects.
  expect([...seen].sort()).toEqual([
    "CANCELLED",
    "COMPLETED",
    "DUE",
    "FAILED",
    "LEASED",
    "OK",
    "SCHEDULED",
    "STORAGE_LIMIT_EXCEEDED",
    "TASK_ALREADY_EXISTS",
    "TASK_LEASE_EXPIRED",
    "TASK_NOT_KEPT",
    "TASK_NOT_WAITING",
    "TOMBSTONED_TASK",
    "UNKNOWN_TASK",
    "a delete by tag",
    "a kept task's name used again",
    "a lease that deletes",
    "a result",
    "a retry by tag",
    "a shortened error",
  ]);
});
