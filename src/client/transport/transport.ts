import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type MessageInitShape,
  type MessageShape,
} from "@bufbuild/protobuf";
import type { LeasedTask } from "../../../gen/leasehold/v1/task_pb.js";
import { ModifyLeaseRequestSchema } from "../../../gen/leasehold/v1/task_service_pb.js";
import { clientError, type LeaseholdError } from "../error.js";
import { durationOf } from "../time.js";
import type { CallOptions } from "../types.js";
import { type BatchRpc, MODIFY_LEASE, type PendingBatchCall } from "./batch-calls.js";
import { BATCH_LIMIT } from "./batches.js";
import { Call, type CallRules, type CallScope, type Progress } from "./call.js";
import { CallBatcher } from "./call-batcher.js";
import type { Connection } from "./connection.js";
import { ServerFeatures } from "./features.js";
import { LeaseCalls, type LeaseParams } from "./lease-calls.js";
import type { RenewalRules } from "./stream-renewer.js";
import { callUnary } from "./unary.js";

/** An enqueue is never repeated, so it is written only to a stream that was alive a moment ago. */
const ENQUEUE_STREAMS: RenewalRules = { keepsOrder: true, carriesProbes: false, quietMs: 2000, frozenMs: 500 };

/**
 * The other calls have their own streams, so that a lease does not expire while its extension waits behind enqueues.
 * They can be repeated, so their streams are trusted for longer, and also after a handler has blocked the event loop.
 */
const LEASE_STREAMS: RenewalRules = { keepsOrder: false, carriesProbes: true, quietMs: 10_000, frozenMs: 10_000 };

/** Sends one client's calls: those that `Pipeline` carries in batches, and the rest as unary RPCs. */
export class Transport {
  readonly #scope: CallScope;
  readonly #enqueueBatcher: CallBatcher;
  readonly #leaseBatcher: CallBatcher;
  readonly #leaseCalls: LeaseCalls;

  constructor(connection: Connection, timeoutSeconds: number | undefined) {
    this.#scope = {
      connection,
      features: new ServerFeatures(connection),
      timeoutSeconds,
      open: new Set(),
      closing: false,
    };
    this.#enqueueBatcher = new CallBatcher(this.#scope, ENQUEUE_STREAMS);
    this.#leaseBatcher = new CallBatcher(this.#scope, LEASE_STREAMS);
    this.#leaseCalls = this.newLeaseCalls("client");
  }

  unary<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    rules: CallRules,
    options: CallOptions,
  ): Promise<MessageShape<Output>> {
    this.#checkOpen();
    return callUnary(this.#scope, method, request, rules, options);
  }

  /**
   * Returns a result or an error for each request. A list that exceeds the batch limits is split into chunks, unless
   * the RPC has no `mergeKey`.
   */
  async batch<Request, Result>(
    rpc: BatchRpc<Request, Result>,
    requests: readonly Request[],
    options: CallOptions,
  ): Promise<(Result | LeaseholdError)[]> {
    this.#checkOpen();
    const progress = { madeAt: Number.NEGATIVE_INFINITY };
    const chunks = splitIntoChunks(rpc, requests).map((chunk) => this.#sendChunk(rpc, chunk, options, progress));
    return chunks.length === 1 ? (chunks[0] as (typeof chunks)[0]) : (await Promise.all(chunks)).flat();
  }

  newLeaseCalls(owner: "worker" | "client"): LeaseCalls {
    return new LeaseCalls(this.#leaseBatcher, (queue, tasks) => this.#releaseUnused(queue, tasks), owner);
  }

  lease(params: LeaseParams, options: CallOptions, leaseCalls: LeaseCalls = this.#leaseCalls): Promise<LeasedTask[]> {
    this.#checkOpen();
    const { waitSeconds } = params;
    return Call.run<LeasedTask[]>(this.#scope, { repeatable: true, waitSeconds }, options, (call) =>
      leaseCalls.add(call, params),
    );
  }

  /** Cancels the lease calls that are waiting for tasks, lets the other calls finish, and closes the connection. */
  async close(): Promise<void> {
    const scope = this.#scope;
    scope.closing = true;
    scope.connection.stopPersisting();
    for (const call of scope.open) if (call.isLongPoll) call.abandon(closedError());
    if (scope.open.size > 0) await new Promise<void>((resolve) => Object.assign(scope, { onNoneOpen: resolve }));
    await this.#leaseCalls.settle();
    this.destroy();
  }

  /** Cancels every call, and closes the connection at once. */
  destroy(): void {
    const scope = this.#scope;
    scope.closing = true;
    scope.connection.stopPersisting();
    for (const call of scope.open) call.abandon(closedError());
    this.#enqueueBatcher.close();
    this.#leaseBatcher.close();
    scope.connection.close();
  }

  #checkOpen(): void {
    if (this.#scope.closing) throw closedError();
  }

  #sendChunk<Request, Result>(
    rpc: BatchRpc<Request, Result>,
    { requests, bytes }: Chunk<Request>,
    options: CallOptions,
    progress?: Progress,
  ): Promise<(Result | LeaseholdError)[]> {
    const start = (call: Call<(Result | LeaseholdError)[]>): void => {
      const pending: PendingBatchCall<Request, Result> = {
        call,
        requests,
        mergeKey: rpc.mergeKey,
        items: requests.length,
        bytes,
        strategy: rpc,
        feature: rpc.featureFor?.(requests),
      };
      call.progress = progress;
      (rpc.isEnqueue ? this.#enqueueBatcher : this.#leaseBatcher).add(pending);
    };
    return Call.run(this.#scope, rpc, options, start).catch((error: LeaseholdError) => requests.map(() => error));
  }

  /** Releases tasks that were leased for calls that have ended. Errors are ignored, as the leases expire anyway. */
  #releaseUnused(queue: string, tasks: readonly LeasedTask[]): Promise<unknown> {
    const requests = tasks.map(({ name, leaseToken }) =>
      create(ModifyLeaseRequestSchema, { queue, name, leaseToken, leaseDuration: durationOf(0), unused: true }),
    );
    return Promise.all(
      splitIntoChunks(MODIFY_LEASE, requests).map((chunk) => this.#sendChunk(MODIFY_LEASE, chunk, {})),
    );
  }
}

function closedError(): LeaseholdError {
  return clientError("CANCELLED", "the client is closed");
}

interface Chunk<Request> {
  readonly requests: Request[];
  bytes: number;
}

function splitIntoChunks<Request>(
  rpc: Pick<BatchRpc<Request, never>, "mergeKey" | "sizeBound">,
  requests: readonly Request[],
): Chunk<Request>[] {
  const chunks: Chunk<Request>[] = [];
  let chunk: Chunk<Request> | undefined;
  for (const request of requests) {
    const bytes = rpc.sizeBound(request);
    const isFull = chunk?.requests.length === BATCH_LIMIT.items || (chunk?.bytes ?? 0) + bytes > BATCH_LIMIT.bytes;
    if (chunk === undefined || (isFull && rpc.mergeKey !== undefined)) {
      chunk = { requests: [], bytes: 0 };
      chunks.push(chunk);
    }
    chunk.requests.push(request);
    chunk.bytes += bytes;
  }
  return chunks;
}
