import { MIB } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import type { TaskHead, TaskSummary } from "../../core/tasks/task.js";
import type { Transaction } from "../../store/store.js";
import type { Position } from "../../store/task-table.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { LedgerContext } from "../transaction/ledger.js";

/** The rows that a maintenance job handles in one transaction. It is small, so that API calls can run in between. */
export const ROWS_PER_STEP = 500;

/** A step that may have to write its tasks' payloads again is limited in bytes as well as in tasks. */
export const BYTES_PER_STEP = 4 * MIB;

/** Says which tasks a scan looks for, and what becomes of them. */
interface Correction {
  queues(): Promise<readonly string[]>;
  /** The stages to search, in this order. */
  readonly stages: readonly ("waiting" | "leased")[];
  lockQueue(tx: Transaction, name: string): Promise<Queue | undefined>;
  /** The due times to search. */
  range(now: number): { readonly from: number; readonly to: number };
  applies(queue: Queue, task: TaskSummary, now: number): boolean;
  /** Gets the task once it is locked, and returns `undefined` if it turns out to need no change. */
  corrected(task: TaskHead, now: number): TaskHead | undefined;
}

/** Searches queues for the tasks that need a correction, one page in each step. */
export class TaskScan {
  readonly #context: LedgerContext;
  readonly #correction: Correction;
  /** The searches that remain, each with the position that it has reached. The last runs first. */
  #searches: { readonly name: string; readonly stage: "waiting" | "leased"; after?: Position }[] = [];
  #restarts = 0;
  #restartsSeen = 0;

  constructor(context: LedgerContext, correction: Correction) {
    this.#context = context;
    this.#correction = correction;
  }

  /** Makes the next step start a search from the beginning. */
  restart(): void {
    this.#restarts++;
  }

  /** Returns true if there may be more to do. */
  async step(): Promise<boolean> {
    const { queues, stages, lockQueue, range, applies, corrected } = this.#correction;
    const restarts = this.#restarts;
    if (restarts > this.#restartsSeen) {
      this.#searches = (await queues()).flatMap((name) => stages.map((stage) => ({ name, stage }))).reverse();
      this.#restartsSeen = restarts;
    }
    const search = this.#searches.at(-1);
    if (search === undefined) return false;
    search.after = await changeTasks(this.#context, async (tx, ledger) => {
      const queue = await lockQueue(tx, search.name);
      if (queue === undefined) return undefined;
      const { from, to } = range(tx.now);
      const { stage, after = { due: from, id: 0 } } = search;
      const before = { due: to, id: Number.MAX_SAFE_INTEGER };
      const page = await tx.tasks.list({ queue, stage, tag: undefined, after, before, limit: ROWS_PER_STEP });
      const found = page.filter((task) => applies(queue, task, tx.now));
      for (const [index, task] of (await tx.tasks.lock(found.map(({ name }) => ({ queue, name })))).entries()) {
        // Another server may have corrected the task meanwhile, and an attempt may since have given it a backoff.
        if (task === undefined || task.eta !== found[index]?.eta) continue;
        const changed = corrected(task, tx.now);
        if (changed !== undefined) ledger.update(queue, task, changed);
      }
      return page[ROWS_PER_STEP - 1];
    });
    if (search.after === undefined) this.#searches.pop();
    return true;
  }
}
