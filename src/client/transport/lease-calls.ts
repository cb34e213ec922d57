import { create } from "@bufbuild/protobuf";
import type { LeasedTask } from "../../../gen/leasehold/v1/task_pb.js";
import { type LeaseTasksResponse, ModifyLeaseRequestSchema } from "../../../gen/leasehold/v1/task_service_pb.js";
import { MODIFY_LEASE } from "../lease-rpcs.js";
import { durationOf, MS_PER_SECOND, pauseForIo } from "../time.js";
import { sendList } from "./batch-rpc.js";
import type { Batcher, BatchStrategy, PendingCall } from "./batcher.js";
import type { Call } from "./call.js";
import type { StreamCall, StreamResult } from "./stream.js";

export interface LeaseParams {
  readonly queue: string;
  readonly maxTasks: number;
  readonly extraTasks: number;
  readonly leaseSeconds: number;
  readonly waitSeconds: number;
  readonly tag: string;
  readonly groupByTag: boolean;
}

interface PendingLease extends PendingCall {
  readonly call: Call<LeasedTask[]>;
  readonly params: LeaseParams;
  /** When this call's wait ends, on the monotonic clock. */
  readonly waitsUntil: number;
}

/** How long `settle` waits for the responses to cancelled requests. */
const LATE_RESPONSES_MS = 3000;

/**
 * Merges lease calls that have equal parameters into one request, and divides the tasks among the calls in order. Tasks
 * that arrive for a call that has ended are released.
 *
 * A worker has an instance of its own for each queue, whose calls are never merged.
 */
export class LeaseCalls implements BatchStrategy<PendingLease> {
  readonly isLongPoll = true;
  readonly isWorker: boolean;
  readonly #batcher: Batcher;
  /** The first call of each request that has had no response yet. */
  readonly #inFlight = new Set<PendingLease | undefined>();
  #released = Promise.resolve();
  #onNoneInFlight: (() => void) | undefined;

  constructor(batcher: Batcher, { isWorker }: { readonly isWorker: boolean }) {
    this.isWorker = isWorker;
    this.#batcher = batcher;
  }

  get requestsInFlight(): number {
    return this.#inFlight.size;
  }

  /**
   * Waits for the responses that are still on their way, and for the release of their tasks. Resolves with false if a
   * response did not come in time. Call it when the calls have been aborted, and make no other until it resolves.
   */
  async settle(): Promise<boolean> {
    if (this.#inFlight.size > 0) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(() => resolve(pauseForIo(0)), LATE_RESPONSES_MS);
        this.#onNoneInFlight = () => resolve(clearTimeout(timer));
      });
    }
    const isSettled = this.#inFlight.size === 0;
    await this.#released;
    return isSettled;
  }

  add(call: Call<LeasedTask[]>, params: LeaseParams): void {
    const { queue, leaseSeconds, waitSeconds, tag } = params;
    const waitsUntil = performance.now() + waitSeconds * MS_PER_SECOND;
    const isAlone = this.isWorker || params.groupByTag;
    const mergeKey = isAlone ? undefined : JSON.stringify([queue, leaseSeconds, waitSeconds, tag]);
    const items = params.maxTasks + params.extraTasks;
    this.#batcher.add({ call, params, waitsUntil, mergeKey, items, bytes: 0, strategy: this } as PendingLease);
  }

  merge(pendingCalls: readonly PendingLease[]): StreamCall {
    this.#inFlight.add(pendingCalls[0]);
    const { queue, extraTasks, leaseSeconds, tag, groupByTag } = (pendingCalls[0] as PendingLease).params;
    const maxTasks = pendingCalls.reduce((sum, pending) => sum + pending.params.maxTasks, 0);
    const waitMs = Math.min(...pendingCalls.map((pending) => pending.waitsUntil)) - performance.now();
    const wait = waitMs > 0 ? durationOf(waitMs / MS_PER_SECOND) : undefined;
    const lease = { queue, maxTasks, extraTasks, leaseDuration: durationOf(leaseSeconds), tag, groupByTag, wait };
    return { case: "leaseTasks", value: { announcesStart: this.isWorker, ...lease } };
  }

  distribute(pendingCalls: readonly PendingLease[], { value }: StreamResult): void {
    const { tasks } = value as LeaseTasksResponse;
    const firstWaitEnds = Math.min(...pendingCalls.map((pending) => pending.waitsUntil));
    let next = 0;
    for (const pending of pendingCalls) {
      if (pending.call.done) continue;
      const ownTasks = tasks.slice(next, next + pending.items);
      next += ownTasks.length;
      // A call that got no tasks may have to ask again: the server may have shortened the response to fit its size
      // limit, or the request may have ended because another call's wait was shorter.
      const isFinal = ownTasks.length > 0 || (tasks.length === 0 && pending.waitsUntil <= firstWaitEnds + SAME_WAIT_MS);
      if (isFinal) pending.call.resolve(ownTasks);
      else this.#batcher.add(pending);
    }
    if (next < tasks.length) this.#release((pendingCalls[0] as PendingLease).params.queue, tasks.slice(next));
    this.#requestEnded(pendingCalls);
  }

  onError(pendingCalls: readonly PendingLease[]): readonly PendingLease[] {
    this.#requestEnded(pendingCalls);
    return pendingCalls;
  }

  /** Releases tasks with no attempt counted. Errors are ignored, as the leases expire anyway. */
  #release(queue: string, tasks: readonly LeasedTask[]): void {
    const requests = tasks.map(({ name, leaseToken }) =>
      create(ModifyLeaseRequestSchema, { queue, name, leaseToken, leaseDuration: durationOf(0), unused: true }),
    );
    this.#released = Promise.all([this.#released, sendList(this.#batcher, MODIFY_LEASE, requests, {})]).then(() => {});
  }

  #requestEnded(pendingCalls: readonly PendingLease[]): void {
    this.#inFlight.delete(pendingCalls[0]);
    if (this.#inFlight.size === 0) this.#onNoneInFlight?.();
  }
}

/** Waits that end within this many milliseconds of each other are treated as ending together. */
const SAME_WAIT_MS = 20;
