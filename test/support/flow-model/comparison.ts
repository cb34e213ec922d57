import { expect } from "vitest";
import { type LeasedTask, OnDuplicate, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import type { SeededRandom } from "../../../soak/seeded-random.js";
import { flowFile } from "../flow.js";
import { namesOf, QueueDriver, times, verdictsOf } from "../queue.js";
import { duration, epochMs, verdict } from "../rpc.js";
import { START, type TestServer } from "../server.js";
import { FlowModel, type LeaseRequest, MIN_BACKOFF_MS, RETRY_LIMIT, type Settings, type Task } from "./model.js";

export type ComparedServer = Pick<
  TestServer,
  "tasks" | "queues" | "load" | "advance" | "settled" | "reload" | "restart"
>;

const TAGS = ["", "a", "a", "b", "c"];
const STAGES = { [TaskState.LEASED]: "leased", [TaskState.FAILED]: "failed" };

/** Every time is a multiple of this, which is how often the server looks for leases that have run out. */
const TICK_MS = 250;

export function fileOf({ lease_rate, rate_per_tag, ...rest }: Settings): string {
  const rates = { lease_rate: lease_rate && `${lease_rate}/s`, rate_per_tag: rate_per_tag && `${rate_per_tag}/s` };
  const retry_parameters = { task_retry_limit: RETRY_LIMIT, min_backoff_seconds: MIN_BACKOFF_MS / 1000 };
  return flowFile({ ...rest, ...rates }, { retry_parameters });
}

/** Each operation makes a random call to the server, does the same to the model, and compares the two. */
export class Comparison {
  readonly model: FlowModel;
  /** What has been done, for the message of a failure. */
  readonly log: string[] = [];
  readonly #jobs: QueueDriver;
  readonly #tokens = new Map<Task, string>();
  #enqueued = 0;

  constructor(
    private readonly server: ComparedServer,
    private readonly random: SeededRandom,
    private readonly note: (event: string) => void,
  ) {
    this.#jobs = new QueueDriver(server, "jobs");
    this.model = new FlowModel(note);
  }

  async enqueue(count = this.random.between(1, 4)) {
    const { random } = this;
    const tasks = times(count, () => ({
      name: `t${this.#enqueued++}`,
      tag: random.pick(TAGS),
      priority: random.pick([0, 0, 0, -9, 1, 9]),
      namespace: random.pick(["", "", "other"]),
      dedupKey: random.pick(["", "", "", "", "x", "y"]),
      countdownMs: random.percent(20) ? this.#ticks(1, 6) : 0,
      replaces: random.percent(50),
    }));
    this.#say("enqueue", count > 4 ? count : tasks);
    const requests = tasks.map(({ countdownMs, replaces, ...task }) => ({
      queue: "jobs",
      task: { ...task, countdown: duration(countdownMs), onDuplicate: OnDuplicate[replaces ? "REPLACE" : "KEEP"] },
    }));
    const { results } = await this.server.tasks.enqueueTasks({ requests });
    expect(results).toMatchObject(tasks.map((task) => this.model.enqueue(task)));
  }

  async lease(request = this.#leaseRequest()) {
    const finished = this.random.percent(25) ? this.model.inStage("leased").filter(() => this.random.percent(50)) : [];
    this.#say("lease", request, "deleting", namesOf(finished));
    const { tasks, deleteResults } = await this.server.tasks.leaseTasks({
      ...request,
      queue: "jobs",
      leaseDuration: duration(request.ms),
      delete: finished.map((task) => ({ queue: "jobs", ...this.#held(task) })),
    });
    expect(verdictsOf({ results: deleteResults })).toEqual(finished.map(() => "OK"));
    this.model.remove(...finished);
    this.#accept(request, tasks);
  }

  /** Starts a lease that has to wait, and checks that it wakes once the operations have let a task go. */
  async wait(operations: readonly (() => Promise<void>)[]) {
    const { model, server } = this;
    const request = this.#leaseRequest();
    const next = (bound: "least" | "most") => model.next(request.tag || undefined, bound);
    if (next("most").length > 0) return;
    this.#say("wait", request);
    const cancel = new AbortController();
    const fields = { ...request, leaseDuration: duration(request.ms), wait: duration(60_000) };
    const response = this.#jobs.lease(fields, { signal: cancel.signal });
    response.catch(() => {});
    await expect.poll(() => server.load().waitingLeases, { interval: 1 }).toBe(1);
    await server.settled();
    for (const operation of operations) {
      await operation();
      model.settle();
      await server.settled();
      if (next("least").length === 0 && server.load().waitingLeases === 1) continue;
      await expect.poll(() => server.load().waitingLeases, { interval: 1, message: "the lease should wake" }).toBe(0);
      this.note("a waiting lease woke");
      return this.#accept(request, await response);
    }
    cancel.abort();
    await expect.poll(() => server.load().waitingLeases, { interval: 1 }).toBe(0);
  }

  finish() {
    return this.#withOne("finish", "leased", async (task) => {
      await this.#jobs.finish(this.#held(task));
      this.model.remove(task);
    });
  }

  remove() {
    return this.#withOne("remove", this.random.pick(["waiting", "waiting", "leased", "failed"]), async (task) => {
      await this.#jobs.remove(task.name);
      this.model.remove(task);
    });
  }

  modify() {
    const ms = this.random.percent(30) ? this.#ticks(1, 8) : 0;
    const unused = ms === 0 && this.random.percent(50);
    return this.#withOne(`modify to ${ms} ms, unused ${unused}`, "leased", async (task) => {
      await this.#jobs.modify(this.#held(task), ms, { unused });
      if (ms > 0) task.leasedUntil = this.model.now + ms;
      else if (unused) this.model.giveBack(task);
      else this.model.release(task, false);
    });
  }

  fail() {
    const ms = this.random.percent(50) ? this.#ticks(0, 4) : undefined;
    const permanent = this.random.percent(30);
    return this.#withOne(`fail for ${ms} ms, permanent ${permanent}`, "leased", async (task) => {
      await this.#jobs.fail(this.#held(task), { permanent, retryAfter: ms === undefined ? undefined : duration(ms) });
      this.model.fail(task, ms, permanent);
    });
  }

  reschedule() {
    const ms = this.#ticks(0, 3);
    return this.#withOne(`reschedule by ${ms} ms`, this.random.pick(["waiting", "leased"]), async (task) => {
      await this.#jobs.reschedule(task.stage === "leased" ? this.#held(task) : task.name, ms);
      this.model.reschedule(task, ms);
    });
  }

  retry() {
    const scope = this.random.pick(["name", "tag", "all"]);
    return this.#withOne(`retry by ${scope}`, "failed", async (task) => {
      const tag = scope === "tag" ? task.tag : undefined;
      const names = scope === "name" ? [task.name] : [];
      const failed = scope === "name" ? [task] : this.model.inStage("failed", tag);
      const fitting = this.model.countThatFit(failed);
      const retrying = this.server.tasks.retryFailedTasks({ queue: "jobs", tag, names });
      if (fitting < failed.length) expect(await verdict(retrying)).toBe("QUOTA_EXCEEDED");
      else expect((await retrying).retried).toBe(failed.length);
      this.model.retry(failed.slice(0, fitting));
    });
  }

  async advance(ms = this.random.percent(5) ? 20_000 : this.#ticks(1, 4)) {
    this.#say("advance", ms);
    await this.server.advance(ms);
    this.model.advance(ms);
  }

  async purge() {
    this.#say("purge");
    expect(await this.#jobs.purge()).toBe(this.model.tasks.length);
    this.model.remove(...this.model.tasks);
  }

  async restart() {
    this.#say("restart");
    await this.server.restart({ queues: fileOf(this.model.settings) });
    await this.server.settled();
  }

  async change(settings: Settings) {
    this.#say("change", settings);
    await this.server.reload(fileOf(settings));
    this.model.change(settings);
  }

  async changeTag() {
    const { random, model } = this;
    if (!model.isFair) return;
    const tag = random.pick(TAGS);
    const settings = {
      paused: random.percent(25),
      maxConcurrent: random.pick([undefined, undefined, 1, 3]),
      ratePerSecond: random.pick([undefined, undefined, 0.5, 4]),
      maxTasks: model.isCounting ? undefined : random.pick([undefined, undefined, 2, 20]),
    };
    this.#say("change tag", { tag, settings });
    await this.server.queues.putTagSettings({ queue: "jobs", tag, settings });
    model.changeTag(tag, settings);
  }

  async checkTags() {
    const { model } = this;
    const { tags, counting } = await this.server.tasks.listTags({ queue: "jobs" });
    expect(counting).toBe(model.isCounting);
    if (counting) return;
    const countsOf = (tag: string) => [
      model.inStage("waiting", tag).length,
      model.inStage("leased", tag).length,
      model.bytesOf(tag),
    ];
    expect(new Map(tags.map(({ tag, waiting, leased, bytes }) => [tag, [waiting, leased, bytes].map(Number)]))).toEqual(
      new Map(model.isFair ? model.tags.map((tag) => [tag, countsOf(tag)]) : []),
    );
  }

  async checkTasks() {
    const stored = (await this.#jobs.pages({ pageSize: 1000 })).flat().map(({ name, state, attempts, spec }) => {
      const stage = STAGES[state as keyof typeof STAGES] ?? "waiting";
      return `${name} ${stage}, ${attempts} attempts, ETA ${Number(epochMs(spec?.eta)) - START}`;
    });
    const expected = this.model.tasks.map(
      ({ name, stage, attempts, eta }) => `${name} ${stage}, ${attempts} attempts, ETA ${eta}`,
    );
    expect(stored.sort()).toEqual(expected.sort());
  }

  #leaseRequest(): LeaseRequest {
    const { random } = this;
    const tag = random.percent(20) ? random.pick(TAGS) : "";
    return { maxTasks: random.pick([1, 1, 2, 3, 7]), ms: this.#ticks(1, 12), tag, groupByTag: random.percent(15) };
  }

  #accept(request: LeaseRequest, tasks: readonly LeasedTask[]) {
    this.#say("  got", namesOf(tasks));
    const leased = this.model.lease(request, namesOf(tasks));
    expect(tasks).toMatchObject(leased.map(({ tag, priority, attempts }) => ({ tag, priority, attempt: attempts })));
    for (const [index, task] of leased.entries()) this.#tokens.set(task, tasks[index].leaseToken);
  }

  async #withOne(action: string, stage: Task["stage"], act: (task: Task) => Promise<void>) {
    const tasks = this.model.inStage(stage);
    if (tasks.length === 0) return;
    const task = this.random.pick(tasks);
    this.#say(action, task.name);
    await act(task);
  }

  #held(task: Task) {
    return { name: task.name, leaseToken: this.#tokens.get(task) as string };
  }

  #ticks(least: number, most: number) {
    return this.random.between(least, most) * TICK_MS;
  }

  #say(...parts: unknown[]) {
    const words = parts.map((part) => (typeof part === "string" ? part : JSON.stringify(part)));
    this.log.push(`${this.model.now}: ${words.join(" ")}`);
  }
}
