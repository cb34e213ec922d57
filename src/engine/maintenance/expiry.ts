import { CRON_QUEUE } from "../../core/cron/job-task.js";
import { checkQueueName, type Queue } from "../../core/queues/queue.js";
import { oneAtATime } from "../../core/runtime/background.js";
import { afterExpiry } from "../../core/tasks/lease.js";
import type { TaskHead } from "../../core/tasks/task.js";
import { STARTS_WITH_READ } from "../../store/store.js";
import { FIRST_POSITION } from "../../store/task-table.js";
import { changeTasks } from "../transaction/change-tasks.js";
import type { Ledger, LedgerContext } from "../transaction/ledger.js";

export const LEASES_PER_STEP = 1000;

/** The queues that a maintenance job handles in one transaction, where each needs a query of its own. */
export const QUEUES_PER_STEP = 50;

/**
 * Ends leases that have expired, as many as the disk has room for, and returns how many. Each task becomes due again,
 * or fails if it has no retries left.
 */
export function endExpiredLeases(ledger: Ledger, queue: Queue, expired: readonly TaskHead[]): number {
  const ending = ledger.room.firstThatFit(expired);
  for (const task of ending) ledger.expire(queue, task, afterExpiry(task, queue));
  return ending.length;
}

/** Finds and ends the expired leases that no lease request has come across. */
export class LeaseExpiry {
  readonly #context: LedgerContext;

  constructor(context: LedgerContext) {
    this.#context = context;
  }

  /**
   * Ends every expired lease of one queue, or of all queues if none is named. It is for operations that must not
   * mistake an expired lease for a running one.
   */
  async endAll(queue?: string): Promise<void> {
    // A caller's text must not reach the store unchecked, because PostgreSQL cannot take a NUL.
    if (queue !== undefined && queue !== CRON_QUEUE) checkQueueName(queue);
    let more = true;
    while (more) more = await (queue === undefined ? this.step() : this.#endSomeOf(queue));
  }

  /**
   * Ends some of the expired leases of all queues, and returns true if more may remain. The steps run one at a time,
   * because callers that arrive together would otherwise each start a transaction for the same leases.
   */
  readonly step = oneAtATime(() => this.#endSomeOfAll());

  #queuesWithExpiredLeases(onlyQueue?: string): Promise<string[]> {
    return this.#context.store.read((tx) => tx.queues.withExpiredLeases(onlyQueue), STARTS_WITH_READ);
  }

  /** Waits for the tasks that another transaction has locked, because it may be ending their leases at this moment. */
  async #endSomeOf(name: string): Promise<boolean> {
    if ((await this.#queuesWithExpiredLeases(name)).length === 0) return false;
    return changeTasks(this.#context, async (tx, ledger) => {
      const [queue] = await tx.queues.lockShared([name]);
      if (queue === undefined) return false;
      const range = { after: FIRST_POSITION, before: { due: tx.now + 1, id: 0 } };
      const found = await tx.tasks.list({ ...range, queue, stage: "leased", tag: undefined, limit: LEASES_PER_STEP });
      const locked = await tx.tasks.lock(found.map((task) => ({ queue, name: task.name })));
      const expired = locked.flatMap((task) => (task?.stage === "leased" && task.due <= tx.now ? [task] : []));
      return endExpiredLeases(ledger, queue, expired) < expired.length || found.length === LEASES_PER_STEP;
    });
  }

  async #endSomeOfAll(): Promise<boolean> {
    const names = await this.#queuesWithExpiredLeases();
    if (names.length === 0) return false;
    return changeTasks(this.#context, async (tx, ledger) => {
      // Reads of all queues wait for this step, so it must not wait for a server that has frozen in one of them.
      const queues = await tx.queues.tryLockShared(names.slice(0, QUEUES_PER_STEP));
      const limit = Math.ceil(LEASES_PER_STEP / queues.length);
      const expired = await Promise.all(queues.map((queue) => tx.tasks.lockExpired(queue, limit)));
      const ended = queues.map((queue, index) => endExpiredLeases(ledger, queue, expired[index] ?? []));
      if (expired.some((tasks, index) => tasks.length !== ended[index])) return true;
      // Leases that another transaction has locked are skipped. A step that ended none must not ask for another.
      const endedAny = expired.some((tasks) => tasks.length > 0);
      return expired.some((tasks) => tasks.length === limit) || (endedAny && names.length > QUEUES_PER_STEP);
    });
  }
}
