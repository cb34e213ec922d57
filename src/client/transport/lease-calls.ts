import type { LeasedTask } from "../../../gen/leasehold/v1/task_pb.js";
import type { LeaseTasksResponse } from "../../../gen/leasehold/v1/task_service_pb.js";
import { durationOf, MS_PER_SECOND } from "../time.js";
import type { Call } from "./call.js";
import type { Kind, Merger, Part } from "./merger.js";

export interface LeaseWish {
  readonly queue: string;
  readonly maxTasks: number;
  readonly leaseSeconds: number;
  readonly waitSeconds: number;
  readonly tag: string;
  readonly groupByTag: boolean;
}

interface LeasePart extends Part {
  readonly call: Call<LeasedTask[]>;
  readonly wish: LeaseWish;
  /** When the caller's wait ends, on the monotonic clock. */
  readonly waitsUntil: number;
}

/** Equal leases are asked for as one, and what comes is dealt out in order. */
export class LeaseCalls implements Kind<LeasePart> {
  readonly waits = true;
  readonly bulky = false;
  readonly #merger: Merger;
  readonly #release: (queue: string, tasks: readonly LeasedTask[]) => void;

  constructor(merger: Merger, release: (queue: string, tasks: readonly LeasedTask[]) => void) {
    this.#merger = merger;
    this.#release = release;
  }

  add(call: Call<LeasedTask[]>, wish: LeaseWish): void {
    const { queue, leaseSeconds, waitSeconds, tag } = wish;
    const waitsUntil = performance.now() + waitSeconds * MS_PER_SECOND;
    const mergeKey = wish.groupByTag ? undefined : JSON.stringify([queue, leaseSeconds, waitSeconds, tag]);
    const part: LeasePart = { call, wish, waitsUntil, mergeKey, items: wish.maxTasks, bytes: 0, kind: this };
    this.#merger.add(part);
  }

  merge(parts: readonly LeasePart[]): ReturnType<Kind<LeasePart>["merge"]> {
    const { queue, leaseSeconds, tag, groupByTag } = (parts[0] as LeasePart).wish;
    const maxTasks = parts.reduce((sum, part) => sum + part.items, 0);
    const waitMs = Math.min(...parts.map((part) => part.waitsUntil)) - performance.now();
    const wait = waitMs > 0 ? durationOf(waitMs / MS_PER_SECOND) : undefined;
    return {
      case: "leaseTasks",
      value: { queue, maxTasks, leaseDuration: durationOf(leaseSeconds), tag, groupByTag, wait },
    };
  }

  share(parts: readonly LeasePart[], { value }: Parameters<Kind<LeasePart>["share"]>[1]): void {
    const { tasks } = value as LeaseTasksResponse;
    const firstWaitEnds = Math.min(...parts.map((part) => part.waitsUntil));
    let next = 0;
    for (const part of parts) {
      if (part.call.done) continue;
      const share = tasks.slice(next, next + part.items);
      next += share.length;
      // An answer may have been cut to fit, or ended for another caller's sake: then there is no telling yet.
      const isFinal = share.length > 0 || (tasks.length === 0 && part.waitsUntil <= firstWaitEnds + SAME_WAIT_MS);
      if (isFinal) part.call.resolve(share);
      else this.#merger.add(part);
    }
    if (next < tasks.length) this.#release((parts[0] as LeasePart).wish.queue, tasks.slice(next));
  }
}

/** Waits that end this close together end as one. */
const SAME_WAIT_MS = 20;
