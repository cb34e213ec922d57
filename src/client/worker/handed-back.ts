import { LeaseholdError } from "../error.js";
import type { Lease, LeasedTask } from "../types.js";
import type { LeaseKeeper } from "./lease-keeper.js";
import { processWide } from "./process-state.js";

interface HandledTask {
  readonly task: LeasedTask;
  readonly owner: HandedBackTasks;
}

/** The tasks that handlers are working on in this process. A handler may use any client, and a copy of its task. */
const handledTasks = processWide("handledTasks", new Map<string, HandledTask>());

function keyOf({ name, leaseToken }: { readonly name: string; readonly leaseToken?: string }): string {
  return `${name} ${leaseToken}`;
}

/**
 * Tells the workers that the application is failing or rescheduling these tasks itself, and returns `call`. The call
 * resolves with a result or an error for each task.
 */
export function handBack<Results extends readonly unknown[]>(
  leases: readonly (Pick<Lease, "name"> & Partial<Lease>)[],
  call: Promise<Results>,
): Promise<Results> {
  for (const [index, lease] of leases.entries()) {
    const handled = handledTasks.get(keyOf(lease));
    const resultOf = (results: Results): unknown => results[index];
    handled?.owner.add(
      handled.task,
      call.then(resultOf, (error: unknown) => error),
    );
  }
  return call;
}

/**
 * The tasks that one call of a handler has failed or rescheduled itself. Such a task leaves its keeper as the call is
 * made, so it is never deleted, even if the handler does not await the call or ignores its error.
 */
export class HandedBackTasks {
  readonly #keeper: LeaseKeeper;
  readonly #keys: string[] = [];
  readonly #calls = new Map<LeasedTask, Promise<unknown>[]>();

  /** Watches the keeper's tasks until `finish` is called. */
  constructor(keeper: LeaseKeeper) {
    this.#keeper = keeper;
    for (const task of keeper.held) {
      const key = keyOf(task);
      this.#keys.push(key);
      handledTasks.set(key, { task, owner: this });
    }
  }

  add(task: LeasedTask, result: Promise<unknown>): void {
    this.#keeper.giveUp(task);
    this.#calls.set(task, [...(this.#calls.get(task) ?? []), result]);
  }

  /** Stops watching, waits for the calls, and resolves with the tasks for which none succeeded. Never rejects. */
  async finish(): Promise<[LeasedTask, LeaseholdError][]> {
    for (const key of this.#keys) handledTasks.delete(key);
    const stillLeased: [LeasedTask, LeaseholdError][] = [];
    for (const [task, calls] of this.#calls) {
      const results = await Promise.all(calls);
      if (results.every((result) => result instanceof LeaseholdError))
        stillLeased.push([task, results[0] as LeaseholdError]);
    }
    return stillLeased;
  }
}
