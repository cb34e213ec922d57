import { KIB, LIMITS, type Policy } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import { finishedSize, keepMsOf, lostResult, oversizedResult, type TaskResult } from "../../core/tasks/ending.js";
import { HISTORY_BYTES, summaryOfOutcome } from "../../core/tasks/history.js";
import { ON_FINISH_KEY, type TaskHead } from "../../core/tasks/task.js";
import { END_OF_TIME } from "../../core/time.js";
import type { TaskToKeep } from "../../store/finished-table.js";
import type { Store } from "../../store/store.js";

/** A transaction may always rewrite this much, because it fits in the smallest disk reserve. */
const BYTES_BELOW_RESERVE = 256 * KIB;

/** However small a task is, its change writes a whole page. */
const PAGE_BYTES = 4 * KIB;

/**
 * Limits the tasks that one transaction updates, so that a nearly full disk can still be drained. SQLite rewrites a
 * row whenever its size changes, and the row of an upgraded task has even a large payload. So a lease needs room for a
 * copy of the task.
 */
export class DiskWriteBudget {
  readonly #store: Store;
  #usedBytes = 0;

  constructor(store: Store) {
    this.#store = store;
  }

  /** True if the tasks updated so far may not fit on the disk. */
  get isExceeded(): boolean {
    return !this.#holds(this.#usedBytes);
  }

  take(task: TaskHead): void {
    this.#usedBytes += bytesToRewrite(task);
  }

  /** Returns as many of the first tasks as may still be updated. A transaction may always update one task. */
  firstThatFit<Item extends TaskHead>(tasks: readonly Item[]): readonly Item[] {
    let bytes = this.#usedBytes;
    if (this.#holds(tasks.reduce((sum, task) => sum + bytesToRewrite(task), bytes))) return tasks;
    return tasks.filter((task) => {
      const isFirst = bytes === 0;
      bytes += bytesToRewrite(task);
      return isFirst || bytes <= BYTES_BELOW_RESERVE;
    });
  }

  /** Takes room for a copy of a task, and returns false if there is none. A transaction may always copy one task. */
  takeIfItFits({ size }: TaskHead): boolean {
    const fits = this.#usedBytes === 0 || this.#holds(this.#usedBytes + size);
    if (fits) this.#usedBytes += size;
    return fits;
  }

  #holds(bytes: number): boolean {
    return bytes <= BYTES_BELOW_RESERVE || this.#store.diskShortage(bytes) === undefined;
  }
}

function bytesToRewrite({ size }: TaskHead): number {
  return size + PAGE_BYTES;
}

interface RoomContext {
  readonly store: Store;
  readonly policy: Policy;
  readonly workflows: { readonly passedLimit: string | undefined };
}

/** Decides how much of one transaction's finished tasks can be kept. What does not fit is left out, and never refused. */
export class FinishedRoom {
  readonly #context: RoomContext;
  readonly #writes: DiskWriteBudget;
  readonly #isDiskFull: boolean;
  #resultBytes = 0;

  constructor(context: RoomContext, writes: DiskWriteBudget, isDiskFull: boolean) {
    this.#context = context;
    this.#writes = writes;
    this.#isDiskFull = isDiskFull;
  }

  fit(task: TaskHead, queue: Queue, given: TaskResult): TaskToKeep {
    const size = finishedSize(task);
    const result = given.bytes.length === 0 ? given : this.#fitResult(given, task, size);
    // A repair of its workflow may run such a task after all, or again.
    const mayRun = task.stage === "skipped" || task.extras?.workflow?.key === ON_FINISH_KEY;
    return {
      task,
      result,
      keepsPayload: mayRun || (!this.#isDiskFull && this.#writes.takeIfItFits(task)),
      expiresAt: Math.min(task.due + keepMsOf(task, queue), END_OF_TIME),
      keptSize: size + result.bytes.length + Buffer.byteLength(result.error),
    };
  }

  #fitResult(result: TaskResult, { extras }: TaskHead, taskBytes: number): TaskResult {
    const { store, policy, workflows } = this.#context;
    const limitBytes = policy.finishedStorageLimitBytes;
    const bytes = result.bytes.length;
    if (bytes > LIMITS.resultBytes) return oversizedResult(bytes);
    const noRoom = (cause: string): TaskResult =>
      lostResult(`there was no room for a result of ${bytes} bytes: ${cause}`);
    if (taskBytes + bytes > limitBytes) return noRoom(`finished_storage_limit is ${limitBytes}`);
    if (extras?.workflow && workflows.passedLimit)
      return noRoom(`running workflows had passed ${workflows.passedLimit}`);
    if (this.#isDiskFull || store.diskShortage(this.#resultBytes + bytes)) return noRoom("the disk was too full");
    this.#resultBytes += bytes;
    return result;
  }
}

/**
 * Returns a function that gives the part of an outcome to store, for a batch of `count` failed attempts. Below the disk
 * reserve only the first line is stored, because the report of a failure must succeed even on a nearly full disk.
 */
export function truncateErrorWhenDiskIsLow(store: Store, count: number): (outcome: string) => string {
  return store.diskShortage(count * HISTORY_BYTES) === undefined ? (outcome) => outcome : summaryOfOutcome;
}
