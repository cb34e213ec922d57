import { TaskState } from "../../gen/leasehold/v1/task_pb.js";

export interface Rules {
  retryLimit: number;
  storageLimit: number;
  tombstoneMs: number;
  /** The queue's `keep_finished`. */
  keepMs: number;
}

interface Task {
  readonly name: string;
  readonly tag: string;
  readonly size: number;
  eta: number;
  attempts: number;
  /** The latest lease, running or not. */
  lease?: number;
  leasedUntil?: number;
  failedAt?: number;
  /** The outcomes of the attempts that failed. */
  history: string[];
  readonly keepMs: number;
  progress: string;
  progressCount: number;
}

interface KeptTask extends Task {
  readonly state: TaskState;
  readonly result: string;
  readonly expiresAt: number;
}

/** A lease on a task. Its number stands for its token. */
export interface Lease {
  readonly name: string;
  readonly attempt: number;
  readonly lease: number;
}

/** What one pull queue should do, said as plainly as possible. Each operation gives "OK" or a reason. */
export class PullModel {
  paused = false;
  /** In the order they came. */
  #tasks: Task[] = [];
  #kept: KeptTask[] = [];
  #completed = 0;
  readonly #endedAt = new Map<string, number>();
  /** When each failed attempt was recorded. */
  readonly #errorTimes: number[] = [];
  #now = 0;
  #leases = 0;

  constructor(private readonly rules: Rules) {}

  get usedBytes() {
    return this.#tasks.filter((task) => task.failedAt === undefined).reduce((sum, task) => sum + task.size, 0);
  }

  get completed() {
    return this.#completed;
  }

  get finishedBytes() {
    const extraOf = (task: KeptTask) => [task.result, task.progress, ...outcomesOf(task)].join("").length;
    return this.#kept.reduce((sum, task) => sum + task.size + extraOf(task), 0);
  }

  get retrying() {
    return this.#tasks.filter((task) => task.failedAt === undefined && task.history.length > 0).length;
  }

  get errorsLastMinute() {
    return this.#errorTimes.filter((time) => time > this.#now - 60_000).length;
  }

  /** By name. */
  snapshot(withKept = true) {
    return Object.fromEntries(
      [...this.#tasks, ...(withKept ? this.#kept : [])].map((task) => {
        const { name, attempts, eta, history, progress } = task;
        return [name, { state: this.#stateOf(task), attempts, eta, lastError: history.at(-1), progress }];
      }),
    );
  }

  historyOf(name: string) {
    const task = this.#find(name) ?? this.#findKept(name);
    return task && outcomesOf(task);
  }

  /** Gives what a wait of no time finds, or a reason. */
  wait(name: string) {
    const task = this.#find(name) ?? this.#findKept(name);
    if (!task) return "UNKNOWN_TASK";
    if (task.keepMs === 0 && task.failedAt === undefined) return "TASK_NOT_KEPT";
    const [state, { progress, progressCount }] = [this.#stateOf(task), task];
    const error = state === TaskState.COMPLETED ? "" : (task.history.at(-1) ?? "");
    return { state, result: this.#findKept(name)?.result ?? "", error, progress, progressCount };
  }

  enqueue(name: string, tag: string, payloadBytes: number, countdownMs: number, keepMs = this.rules.keepMs) {
    const size = name.length + tag.length + payloadBytes + 64;
    if (this.#find(name)) return "TASK_ALREADY_EXISTS";
    if (this.#now < (this.#endedAt.get(name) ?? -Infinity) + this.rules.tombstoneMs) return "TOMBSTONED_TASK";
    if (this.usedBytes + size > this.rules.storageLimit) return "STORAGE_LIMIT_EXCEEDED";
    this.#kept = this.#kept.filter((task) => task.name !== name);
    const eta = this.#now + countdownMs;
    this.#tasks.push({ name, tag, size, eta, attempts: 0, history: [], keepMs, progress: "", progressCount: 0 });
    return "OK";
  }

  lease(maxTasks: number, ms: number, tag: string, groupByTag: boolean): Lease[] {
    if (this.paused) return [];
    const due = this.#tasks.filter((task) => this.#stateOf(task) === TaskState.DUE).sort((a, b) => a.eta - b.eta);
    const wanted = tag || (groupByTag ? due[0]?.tag : undefined);
    const chosen = due.filter((task) => wanted === undefined || task.tag === wanted).slice(0, maxTasks);
    return chosen.map((task) => {
      task.lease = this.#leases++;
      task.leasedUntil = this.#now + ms;
      return { name: task.name, attempt: ++task.attempts, lease: task.lease };
    });
  }

  modify({ name, lease }: Lease, ms: number, unused: boolean, progress?: string) {
    const task = this.#find(name);
    if (!task) return "UNKNOWN_TASK";
    if (task.lease !== lease || task.leasedUntil === undefined) return "TASK_LEASE_EXPIRED";
    if (progress !== undefined) Object.assign(task, { progress, progressCount: task.progressCount + 1 });
    if (ms > 0) task.leasedUntil = this.#now + ms;
    else if (unused) Object.assign(task, { leasedUntil: undefined, attempts: task.attempts - 1 });
    else this.#endAttempt(task, this.#now, "the worker released it");
    return "OK";
  }

  fail({ name, lease }: Lease, error: string, retryAfterMs: number | undefined, permanent: boolean) {
    const task = this.#find(name);
    if (!task) return "UNKNOWN_TASK";
    if (task.lease !== lease || task.leasedUntil === undefined) return "TASK_LEASE_EXPIRED";
    this.#endAttempt(task, this.#now, error);
    task.lease = undefined;
    if (permanent) task.failedAt = this.#now;
    if (task.failedAt === undefined) task.eta = this.#now + (retryAfterMs ?? 100 * 2 ** (task.attempts - 1));
    return "OK";
  }

  reschedule(name: string, ms: number, lease?: number) {
    const task = this.#find(name);
    if (!task) return "UNKNOWN_TASK";
    if (lease === undefined) {
      if (task.leasedUntil !== undefined || task.failedAt !== undefined) return "TASK_NOT_WAITING";
    } else {
      if (task.lease !== lease || task.leasedUntil === undefined) return "TASK_LEASE_EXPIRED";
      Object.assign(task, { lease: undefined, leasedUntil: undefined, attempts: task.attempts - 1 });
    }
    task.eta = this.#now + ms;
    return "OK";
  }

  delete(name: string, lease?: number, result = "") {
    const task = this.#find(name);
    if (!task) return "UNKNOWN_TASK";
    if (lease !== undefined && task.lease !== lease) return "TASK_LEASE_EXPIRED";
    this.#tasks = this.#tasks.filter((other) => other !== task);
    this.#endedAt.set(name, this.#now);
    if (lease !== undefined) this.#completed++;
    if (task.keepMs > 0 && (lease !== undefined || task.failedAt === undefined)) {
      const state = lease === undefined ? TaskState.CANCELLED : TaskState.COMPLETED;
      this.#kept.push({ ...task, state, result, expiresAt: this.#now + task.keepMs });
    }
    return "OK";
  }

  cancel(name: string) {
    return this.#findKept(name) || this.#find(name)?.failedAt !== undefined ? "TASK_NOT_WAITING" : this.delete(name);
  }

  /** Gives how many tasks were cancelled. */
  cancelTag(tag: string) {
    const live = this.#tasks.filter((task) => task.tag === tag && task.failedAt === undefined);
    return live.map((task) => this.delete(task.name)).length;
  }

  retry(name: string) {
    const task = this.#find(name);
    if (!task) return "UNKNOWN_TASK";
    if (task.failedAt === undefined) return "OK";
    if (this.usedBytes + task.size > this.rules.storageLimit) return "STORAGE_LIMIT_EXCEEDED";
    Object.assign(task, { eta: this.#now, attempts: 0, lease: undefined, failedAt: undefined, history: [] });
    return "OK";
  }

  /** Gives how many tasks were retried, or the reason for stopping. */
  retryFailed(tag: string | undefined) {
    const failed = this.#failed(tag);
    return failed.every((task) => this.retry(task.name) === "OK") ? failed.length : "STORAGE_LIMIT_EXCEEDED";
  }

  /** Gives how many tasks went. */
  deleteFailed(tag: string | undefined) {
    return this.#failed(tag).map((task) => this.delete(task.name)).length;
  }

  /** Gives how many tasks went. */
  purge() {
    const purged = this.#tasks.map((task) => this.delete(task.name)).length;
    this.#kept = [];
    return purged;
  }

  advance(ms: number) {
    this.#now += ms;
    this.#kept = this.#kept.filter((task) => task.expiresAt > this.#now);
    for (const task of this.#tasks) {
      if (task.leasedUntil === undefined || task.leasedUntil > this.#now) continue;
      this.#endAttempt(task, task.leasedUntil, "the lease expired");
    }
  }

  #endAttempt(task: Task, ended: number, outcome: string) {
    task.leasedUntil = undefined;
    task.history.push(outcome);
    this.#errorTimes.push(this.#now);
    if (task.attempts > this.rules.retryLimit) task.failedAt = ended;
  }

  /** Oldest failure first. */
  #failed(tag: string | undefined) {
    return this.#tasks
      .filter((task) => task.failedAt !== undefined && (tag === undefined || task.tag === tag))
      .sort((a, b) => Number(a.failedAt) - Number(b.failedAt));
  }

  #find(name: string) {
    return this.#tasks.find((task) => task.name === name);
  }

  #findKept(name: string) {
    return this.#kept.find((task) => task.name === name);
  }

  #stateOf(task: Task | KeptTask) {
    if ("state" in task) return task.state;
    if (task.failedAt !== undefined) return TaskState.FAILED;
    if (task.leasedUntil !== undefined) return TaskState.LEASED;
    return task.eta > this.#now ? TaskState.SCHEDULED : TaskState.DUE;
  }
}

/** Only the last of a task's latest outcomes has more than its first line. */
function outcomesOf({ history }: Task) {
  return history
    .slice(-10)
    .map((outcome, index, kept) => (index === kept.length - 1 ? outcome : outcome.split("\n")[0]));
}
