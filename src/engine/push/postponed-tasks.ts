import { backToWaiting } from "../../core/tasks/lease.js";
import { isPostponed } from "../../core/tasks/task.js";
import type { Context } from "../context.js";
import { TaskScan } from "../maintenance/steps.js";
import { type Capacity, LONGEST_ADDRESS_RECHECK_MS, pushQueuesWithTasks } from "./push-leases.js";

/**
 * The dispatcher postpones a task that has no address, by up to some minutes. After the routes have changed, this class
 * finds the postponed tasks that have gained an address, and makes them due again.
 */
export class PostponedTasks {
  readonly #context: Context;
  readonly #scan: TaskScan;
  #changes = 0;
  #changesSeen = 0;

  constructor(context: Context, blockedReason: Capacity["blockedReason"]) {
    this.#context = context;
    this.#scan = new TaskScan(context, {
      stages: ["waiting"],
      // The lock waits for a lease transaction that is still postponing tasks under the previous routes.
      lockQueue: (tx, name) => tx.queues.lockForDispatch(name),
      range: (now) => ({ from: now, to: now + LONGEST_ADDRESS_RECHECK_MS }),
      applies: (queue, task) => isPostponed(task) && blockedReason(queue, task) === undefined,
      corrected: (task) => (isPostponed(task) ? backToWaiting(task) : undefined),
    });
  }

  /** Makes the next step start a search from the beginning. */
  routesChanged(): void {
    this.#changes++;
  }

  /** Searches one page of tasks. Returns true if there may be more to do. */
  async step(): Promise<boolean> {
    const changes = this.#changes;
    if (changes > this.#changesSeen) {
      this.#scan.restart(await pushQueuesWithTasks(this.#context));
      this.#changesSeen = changes;
    }
    return this.#scan.step();
  }
}
