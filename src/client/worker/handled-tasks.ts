import { LeaseholdError } from "../error.js";
import type { Lease, LeasedTask } from "../types.js";
import type { WorkerContext } from "./context.js";
import type { LeaseKeeper } from "./lease-keeper.js";
import { processWide } from "./process-state.js";
import { ProgressSender } from "./progress.js";

// Connects the calls that a handler makes on its own tasks with the worker that runs it.

interface HandledTask {
  readonly task: LeasedTask;
  readonly owner: HandledTasks;
  /** Set once the handler has given progress. */
  progress?: ProgressSender;
}

type TaskKey = Pick<Lease, "name"> & Partial<Lease>;

/** The tasks that handlers are working on in this process. A handler may use any client, and a copy of its task. */
const handledTasks = processWide("handledTasks", new Map<string | undefined, HandledTask>());

/** Tokens are random, so the token alone is the key. */
function find({ name, leaseToken }: TaskKey): HandledTask | undefined {
  const handled = handledTasks.get(leaseToken);
  return handled?.task.name === name ? handled : undefined;
}

/** Does nothing once the task's handler has finished or been given up on. */
export function setProgress(lease: Lease, progress: Uint8Array): void {
  const handled = find(lease);
  if (handled === undefined) return;
  handled.progress ??= handled.owner.newProgressSender(handled.task);
  handled.progress.set(progress);
}

/** Makes a call that may end these leases, once the server has the progress that their handlers have given. */
export function afterProgress<T>(leases: readonly TaskKey[], makeCall: () => Promise<T>): Promise<T> {
  if (handledTasks.size === 0) return makeCall();
  const flushes = leases.flatMap((lease) => find(lease)?.progress?.flush() ?? []);
  return flushes.length === 0 ? makeCall() : Promise.all(flushes).then(makeCall);
}

/**
 * Makes a call with which the application deletes, fails or reschedules these tasks itself, and tells the workers. The
 * call resolves with a result or an error for each task.
 */
export function handBack<Results extends readonly unknown[]>(
  leases: readonly TaskKey[],
  makeCall: () => Promise<Results>,
): Promise<Results> {
  const call = afterProgress(leases, makeCall);
  if (handledTasks.size === 0) return call;
  for (const [index, lease] of leases.entries()) {
    const handled = find(lease);
    const resultOf = (results: Results): unknown => results[index];
    handled?.owner.add(
      handled.task,
      call.then(resultOf, (error: unknown) => error),
    );
  }
  return call;
}

/**
 * The tasks of one call of a handler. A task that the handler ends itself leaves its keeper as the call is made, so the
 * worker never completes it, even if the handler does not await the call or ignores its error.
 */
export class HandledTasks {
  readonly #keeper: LeaseKeeper;
  readonly #context: WorkerContext;
  readonly #tasks: readonly LeasedTask[];
  #calls: Map<LeasedTask, Promise<unknown>[]> | undefined;
  #senders: ProgressSender[] | undefined;

  /** Watches the keeper's tasks until `finish` is called. */
  constructor(keeper: LeaseKeeper, context: WorkerContext) {
    this.#keeper = keeper;
    this.#context = context;
    this.#tasks = keeper.held;
    for (const task of this.#tasks) handledTasks.set(task.leaseToken, { task, owner: this });
  }

  add(task: LeasedTask, result: Promise<unknown>): void {
    this.#keeper.giveUp(task);
    this.#calls ??= new Map();
    this.#calls.set(task, [...(this.#calls.get(task) ?? []), result]);
  }

  newProgressSender(task: LeasedTask): ProgressSender {
    const sender = new ProgressSender(this.#context, task);
    this.#senders ??= [];
    this.#senders.push(sender);
    return sender;
  }

  /** Resolves when the server has the latest progress of all the tasks. Returns `undefined` if none was given. */
  flushProgress(): Promise<unknown> | undefined {
    return this.#senders && Promise.all(this.#senders.map((sender) => sender.flush()));
  }

  /** Stops watching. If the handler has made calls, it resolves with the tasks for which none succeeded. */
  finish(): Promise<[LeasedTask, LeaseholdError][]> | undefined {
    for (const { leaseToken } of this.#tasks) handledTasks.delete(leaseToken);
    return this.#calls && stillLeased(this.#calls);
  }
}

async function stillLeased(callsOf: Map<LeasedTask, Promise<unknown>[]>): Promise<[LeasedTask, LeaseholdError][]> {
  const found: [LeasedTask, LeaseholdError][] = [];
  for (const [task, calls] of callsOf) {
    const results = await Promise.all(calls);
    if (results.every((result) => result instanceof LeaseholdError)) found.push([task, results[0] as LeaseholdError]);
  }
  return found;
}
