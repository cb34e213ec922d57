import { expect } from "vitest";
import { Bucket } from "./bucket.js";
import { Turns } from "./turns.js";

/** `flow_control`, with its keys as the queue file spells them, and its rates per second. */
export interface Settings {
  lease_rate?: number;
  max_leased_tasks?: number;
  fair?: boolean;
  max_concurrent_per_tag?: number;
  rate_per_tag?: number;
  ordered?: boolean;
  max_tasks_per_tag?: number;
  storage_limit_per_tag?: number;
}

export interface TagSettings {
  paused?: boolean;
  maxConcurrent?: number;
  ratePerSecond?: number;
  maxTasks?: number;
}

/** The tasks have no payload. */
const sizeOf = ({ name, tag, namespace, dedupKey }: NewTask) => 64 + `${name}${tag}${namespace}${dedupKey}`.length;

export interface NewTask {
  readonly name: string;
  readonly tag: string;
  readonly priority: number;
  readonly namespace: string;
  readonly dedupKey: string;
  readonly countdownMs: number;
  readonly replaces: boolean;
}

export interface Task extends NewTask {
  stage: "waiting" | "leased" | "failed";
  eta: number;
  attempts: number;
  leasedUntil: number;
  holdsKey: boolean;
  /** It has gone out and has not ended. On an ordered queue, the oldest such task of a tag goes first. */
  isOut: boolean;
}

export interface LeaseRequest {
  readonly maxTasks: number;
  readonly ms: number;
  readonly tag: string;
  readonly groupByTag: boolean;
}

export const RETRY_LIMIT = 2;
export const MIN_BACKOFF_MS = 250;

/**
 * What a pull queue with flow control should do. The exact order of the tags' turns is left open, so the model does not
 * predict a lease: it is told which tasks went out, and checks that each was allowed and that none is missing.
 */
export class FlowModel {
  /** In the order they came. */
  tasks: Task[] = [];
  settings: Settings = {};
  now = 0;
  /** While a backlog is being counted, tasks may be held back, and turns may be uneven. */
  isCounting = false;
  readonly #own = new Map<string, TagSettings>();
  readonly #turns = new Turns();
  readonly #queueBucket = new Bucket();
  readonly #tagBuckets = new Map<string, Bucket>();
  /** A retried task joins the back of an ordered tag by an ETA 1 ms ahead, which then counts as now for that tag. */
  readonly #tagTimes = new Map<string, number>();

  /** `note` is told of the rarer events, so that a test can show that they happened. */
  constructor(private readonly note: (event: string) => void) {}

  get isFair() {
    const { fair, ordered, max_concurrent_per_tag, rate_per_tag } = this.settings;
    const hasQuota = this.settings.max_tasks_per_tag || this.settings.storage_limit_per_tag;
    return Boolean(fair || ordered || max_concurrent_per_tag || rate_per_tag || hasQuota);
  }

  get tags() {
    return [...new Set(this.tasks.filter(({ stage }) => stage !== "failed").map(({ tag }) => tag))];
  }

  inStage(stage: Task["stage"], tag?: string) {
    return this.tasks.filter((task) => task.stage === stage && (tag === undefined || task.tag === tag));
  }

  change(settings: Settings) {
    const [before, wasFair] = [this.settings, this.isFair];
    this.settings = settings;
    if (this.isFair !== wasFair) for (const each of this.#tagBuckets.values()) each.changeRate();
    if (settings.lease_rate !== before.lease_rate) this.#queueBucket.changeRate();
    if (settings.rate_per_tag !== before.rate_per_tag) for (const each of this.#tagBuckets.values()) each.changeRate();
    if (Boolean(settings.ordered) === Boolean(before.ordered)) return;
    this.#tagTimes.clear();
    // The backlog may be counted again, and the turns then start afresh.
    this.#turns.setReady([]);
  }

  changeTag(tag: string, settings: TagSettings) {
    if (settings.ratePerSecond !== this.#own.get(tag)?.ratePerSecond) this.#bucketOf(tag).changeRate();
    this.#own.set(tag, settings);
  }

  bytesOf(tag: string) {
    return this.#liveOf(tag).reduce((sum, task) => sum + sizeOf(task), 0);
  }

  /** Returns how many of the failed tasks the quotas let back, in order. */
  countThatFit(failed: readonly Task[]) {
    const index = failed.findIndex((task, at) => !this.#fits(task, undefined, failed.slice(0, at)));
    return index === -1 ? failed.length : index;
  }

  /** Returns what the response should say. */
  enqueue(added: NewTask) {
    const { namespace, dedupKey } = added;
    const holder = this.tasks.find(
      (task) => task.holdsKey && task.dedupKey === dedupKey && task.namespace === namespace,
    );
    if (holder) this.note(added.replaces ? "a duplicate replaced a task" : "a duplicate was dropped");
    if (holder && !added.replaces) return { name: holder.name, deduplicated: true };
    if (!this.#fits(added, holder)) return { error: { reason: "QUOTA_EXCEEDED" } };
    if (holder) this.remove(holder);
    const eta = Math.max(this.now + added.countdownMs, this.#timeOf(added.tag));
    const holdsKey = dedupKey !== "";
    this.tasks.push({ ...added, stage: "waiting", eta, attempts: 0, leasedUntil: 0, holdsKey, isOut: false });
    return { name: added.name, deduplicated: holder !== undefined };
  }

  /** Checks that a lease could have returned these tasks, in this order, and returns them. */
  lease({ maxTasks, ms, tag, groupByTag }: LeaseRequest, names: readonly string[]): Task[] {
    let wanted = tag || undefined;
    expect(names.length).toBeLessThanOrEqual(maxTasks);
    const leased = names.map((name) => {
      this.settle();
      const allowed = this.next(wanted, "most");
      const task = allowed.find((each) => each.name === name);
      if (task === undefined)
        return expect.fail(`${name} went out, but only [${allowed.map((each) => each.name)}] may`);
      if (this.isFair) this.#turns.take(task.tag, wanted !== undefined);
      if (groupByTag) wanted = task.tag;
      this.#send(task, ms);
      return task;
    });
    if (names.length < maxTasks && !this.isCounting) {
      const missing = this.next(wanted, "least").map(({ name }) => name);
      expect(missing, "the lease is short of tasks that are allowed").toEqual([]);
      this.#noteLimits();
    }
    if (this.isCounting && names.length > 0) this.note("a lease while counting");
    return leased;
  }

  /** Returns the tasks of which one goes next: with "least" those that certainly can, with "most" all that may. */
  next(tag: string | undefined, bound: "least" | "most"): Task[] {
    if (this.#limitOnQueue(bound)) return [];
    if (!this.isFair) return this.#firstDue(tag);
    return (tag === undefined ? this.tags : [tag]).flatMap((each) => this.#nextOfTag(each, bound));
  }

  release(task: Task, isUnused: boolean) {
    if (isUnused) task.attempts--;
    task.stage = "waiting";
    if (task.attempts > RETRY_LIMIT) this.#failForGood(task);
  }

  giveBack(task: Task) {
    this.release(task, true);
    this.#queueBucket.giveBack(this.settings.lease_rate);
    this.#bucketOf(task.tag).giveBack(this.#rateOf(task.tag));
    this.#turns.giveBack(task.tag);
  }

  fail(task: Task, retryAfterMs: number | undefined, isPermanent: boolean) {
    this.release(task, false);
    if (isPermanent) this.#failForGood(task);
    if (task.stage === "waiting") task.eta = this.now + (retryAfterMs ?? MIN_BACKOFF_MS * 2 ** (task.attempts - 1));
  }

  reschedule(task: Task, ms: number) {
    if (task.stage === "leased") this.release(task, true);
    task.eta =
      task.isOut || task.eta === this.now + ms ? this.now + ms : Math.max(this.now + ms, this.#timeOf(task.tag));
  }

  retry(failed: readonly Task[]) {
    for (const tag of new Set(failed.map((task) => task.tag))) {
      if (!this.settings.ordered || this.inStage("waiting", tag).length === 0) continue;
      this.#tagTimes.set(tag, this.#timeOf(tag) + 1);
      this.note("a retried task joined the back");
    }
    for (const task of failed) Object.assign(task, { stage: "waiting", attempts: 0, eta: this.#timeOf(task.tag) });
  }

  remove(...removed: Task[]) {
    this.tasks = this.tasks.filter((task) => !removed.includes(task));
  }

  advance(ms: number) {
    this.now += ms;
    this.#queueBucket.fill(this.settings.lease_rate, ms);
    for (const [tag, bucket] of this.#tagBuckets) bucket.fill(this.#rateOf(tag), ms);
    for (const task of this.inStage("leased")) if (task.leasedUntil <= this.now) this.release(task, false);
  }

  /** Takes note of which tags are ready. It must be called after each operation. */
  settle() {
    const { tags } = this;
    for (const tag of this.#tagTimes.keys()) if (!tags.includes(tag)) this.#tagTimes.delete(tag);
    const hasTurns = this.isFair && !this.isCounting;
    this.#turns.setReady(hasTurns ? tags.filter((tag) => this.#nextOfTag(tag, "least").length > 0) : []);
  }

  #liveOf(tag: string) {
    return this.tasks.filter((task) => task.tag === tag && task.stage !== "failed");
  }

  #fits(task: NewTask, replaced: Task | undefined, alsoLive: readonly Task[] = []) {
    if (!this.isFair) return true;
    const { max_tasks_per_tag = Infinity, storage_limit_per_tag = Infinity } = this.settings;
    const before: NewTask[] = [...this.#liveOf(task.tag), ...alsoLive.filter(({ tag }) => tag === task.tag)];
    const after = [...before.filter((each) => each !== replaced), task];
    const bytes = (tasks: NewTask[]) => tasks.reduce((sum, each) => sum + sizeOf(each), 0);
    const hasSlot = after.length <= Math.max(before.length, this.#own.get(task.tag)?.maxTasks ?? max_tasks_per_tag);
    const hasBytes = bytes(after) <= Math.max(bytes(before), storage_limit_per_tag);
    if (!hasSlot || !hasBytes) this.note(`refused for its ${hasSlot ? "size" : "number"}`);
    return hasSlot && hasBytes;
  }

  #rateOf(tag: string) {
    return this.isFair ? (this.#own.get(tag)?.ratePerSecond ?? this.settings.rate_per_tag) : undefined;
  }

  #send(task: Task, ms: number) {
    this.#queueBucket.take(this.settings.lease_rate);
    this.#bucketOf(task.tag).take(this.#rateOf(task.tag));
    Object.assign(task, { stage: "leased", leasedUntil: this.now + ms, holdsKey: false, isOut: true });
    task.attempts++;
  }

  #failForGood(task: Task) {
    Object.assign(task, { stage: "failed", isOut: false });
  }

  #nextOfTag(tag: string, bound: "least" | "most"): Task[] {
    if (this.#limitOnTag(tag, bound)) return [];
    const out = this.#outOf(tag);
    if (out.length === 0) return this.#firstDue(tag);
    return out.slice(0, 1).filter(({ eta }) => eta <= this.#timeOf(tag));
  }

  #firstDue(tag: string | undefined): Task[] {
    const due = this.inStage("waiting", tag).filter((task) => task.eta <= this.#timeOf(task.tag));
    return due.sort((a, b) => (this.settings.ordered ? 0 : b.priority - a.priority) || a.eta - b.eta).slice(0, 1);
  }

  #limitOnQueue(bound: "least" | "most") {
    if (this.inStage("leased").length >= (this.settings.max_leased_tasks ?? Infinity)) return "max_leased_tasks";
    return this.#queueBucket.tokens(this.settings.lease_rate)[bound] === 0 ? "lease_rate" : undefined;
  }

  #limitOnTag(tag: string, bound: "least" | "most") {
    const { ordered, max_concurrent_per_tag = Infinity } = this.settings;
    const own = this.isFair ? this.#own.get(tag) : undefined;
    if (own?.paused) return "a pause";
    const leased = this.inStage("leased", tag).length;
    if (ordered && leased > 0) return "ordered";
    if (leased >= (own?.maxConcurrent ?? max_concurrent_per_tag)) return "max_concurrent_per_tag";
    return this.#bucketOf(tag).tokens(this.#rateOf(tag))[bound] === 0 ? "rate_per_tag" : undefined;
  }

  #noteLimits() {
    for (const tag of this.tags.filter((each) => this.#firstDue(each).length > 0)) {
      const limit = this.#limitOnTag(tag, "most") ?? this.#limitOnQueue("most");
      if (limit !== undefined) this.note(`held by ${limit}`);
      else if (this.#outOf(tag).some(({ eta }) => eta > this.now)) this.note("held by a backoff");
    }
  }

  #outOf(tag: string) {
    return this.tasks.filter((task) => this.settings.ordered && task.isOut && task.tag === tag);
  }

  #timeOf(tag: string) {
    return Math.max(this.now, this.#tagTimes.get(tag) ?? 0);
  }

  #bucketOf(tag: string) {
    const bucket = this.#tagBuckets.get(tag) ?? new Bucket();
    this.#tagBuckets.set(tag, bucket);
    return bucket;
  }
}
