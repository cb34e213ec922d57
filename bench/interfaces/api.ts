import type { Input } from "./inputs.js";
import type { Part, Run } from "./rig.js";

/** The fields of a task that the rows vary. */
export interface Fields {
  readonly name?: string;
  readonly tag?: string;
  readonly dedupKey?: string;
  readonly countdownSeconds?: number;
  readonly priority?: number;
  readonly metadata?: Record<string, string>;
  /** A task with headers is a push task. */
  readonly headers?: Record<string, string>;
}

export interface Held {
  readonly name: string;
  readonly leaseToken: unknown;
  readonly payload: Uint8Array;
}

/** What the rows ask of an interface. Each operation has the same effect through all of them. */
export interface Operations {
  enqueue(run: Run, input: Input, tasks: readonly Fields[]): Promise<unknown>;
  /** Deletes the tasks that are `done`, in the same call if the interface can, and leases up to `maxTasks`. */
  lease(run: Run, maxTasks: number, done: readonly Held[]): Promise<Held[]>;
  /** Deletes the tasks, and gives each of them `result`. */
  complete(run: Run, tasks: readonly Held[], result: Buffer): Promise<unknown>;
  fail(run: Run, tasks: readonly Held[], error: string): Promise<unknown>;
  saveProgress(run: Run, tasks: readonly Held[], progress: Buffer): Promise<unknown>;
  waitForResult(run: Run, name: string): Promise<Uint8Array>;
  cancel(run: Run, name: string): Promise<unknown>;
  createWorkflow(run: Run, input: Input, tasks: readonly { key: string; after: string[] }[]): Promise<unknown>;
  putSchedule(run: Run, input: Input, name: string): Promise<unknown>;
  /** Resolves with the task's payload. */
  get(run: Run, name: string): Promise<Uint8Array>;
  /** Resolves with the number of tasks on a page of up to 100. */
  list(run: Run): Promise<number>;
  /** Resolves with the number of tasks in the queue. */
  stats(run: Run): Promise<number>;
}

/** An interface that users call, with the operations that it offers. */
export interface Api {
  readonly name: string;
  readonly operations: Partial<Operations>;
  /** The optional fields that its tasks can have. The default is all of them. */
  readonly fields?: readonly (keyof Fields)[];
  /** A call takes a batch of tasks, or one task. A command takes one task, and runs with no other beside it. */
  readonly style: "batches" | "single" | "command";
  /** Whether it takes text and JSON as a Node program holds them. */
  readonly takesValues?: true;
  /** What it must pay beyond the work of the cheapest interface. The default is its calls to an empty handler. */
  overhead?(input: Input): Part[];
}

export const CRON = "0 9 1 1 *";
export const LEASE_SECONDS = 600;

export function each<Item>(items: readonly Item[], work: (item: Item) => Promise<unknown>): Promise<unknown> {
  return Promise.all(items.map(work));
}
