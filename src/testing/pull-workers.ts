import { PROCESS, type WorkerActivity } from "../client/worker/process-state.js";
import type { ManualClock } from "../core/runtime/clock.js";
import type { HeldLease, RunningServer } from "../server.js";

/** Follows the workers in this process that take tasks from one test server, whichever clients they belong to. */
export class PullWorkers {
  readonly #server: RunningServer;
  /** The leases that workers have taken and may still hold. Those that were taken by hand are not here. */
  #leases: HeldLease[] = [];
  #leased = 0;

  constructor(server: RunningServer) {
    this.#server = server;
    server.onWorkerLease((queue, tasks) => {
      this.#leased += tasks.length;
      for (const { task } of tasks) this.#leases.push({ queue, name: task.name, token: task.token });
    });
  }

  /** How many tasks workers have leased so far, less those that they have given back, which depends on timing. */
  get leased(): number {
    return this.#activities().reduce((count, { givenBack }) => count - givenBack, this.#leased);
  }

  /**
   * Whether the workers of these queues have nothing left to do. A poll that waits in a settled server proves that
   * nothing is due for its worker, whatever the tags, pauses and limits.
   */
  async areIdle(queues: readonly string[]): Promise<boolean> {
    await this.#server.settled();
    const workers = this.#activities().filter(({ queue }) => queues.includes(queue));
    const openPolls = workers.reduce((sum, worker) => sum + worker.openPolls, 0);
    return workers.every(({ isIdle }) => isIdle) && openPolls <= this.#server.load().waitingLeases;
  }

  /** Moves the clock, and the ends of the workers' leases with it, because a worker renews by real time. */
  async advance(clock: ManualClock, ms: number): Promise<void> {
    await this.#server.settled();
    const served = new Set(this.#activities().map(({ queue }) => queue));
    const leases = this.#leases.filter(({ queue }) => served.has(queue));
    const ended = new Set(await this.#server.lengthenLeases(leases, ms, () => clock.advance(ms)));
    this.#leases = this.#leases.filter((lease) => !ended.has(lease));
    await this.#server.settled();
  }

  #activities(): WorkerActivity[] {
    return [...PROCESS.workers]
      .flatMap((worker) => worker.activities)
      .filter(({ addresses }) => addresses.some((address) => address.endsWith(`:${this.#server.port}`)));
  }
}
