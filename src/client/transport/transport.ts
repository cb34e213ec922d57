import type { DescMessage, DescMethodUnary, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import type { LeasedTask } from "../../../gen/leasehold/v1/task_pb.js";
import type { WaitTaskRequestSchema, WaitTaskResponse } from "../../../gen/leasehold/v1/task_service_pb.js";
import { clientError, type LeaseholdError } from "../error.js";
import type { CallOptions } from "../types.js";
import { type BatchRpc, sendList } from "./batch-rpc.js";
import type { BatchStrategy, PendingCall } from "./batcher.js";
import { Call, type CallRules, type CallScope } from "./call.js";
import { encode } from "./channel.js";
import type { Connection } from "./connection.js";
import { EnqueueBatcher } from "./enqueue-batcher.js";
import { LeaseBatcher } from "./lease-batcher.js";
import { LeaseCalls, type LeaseParams } from "./lease-calls.js";
import { UnarySender } from "./unary.js";

interface PendingWait extends PendingCall {
  readonly call: Call<WaitTaskResponse>;
  readonly request: MessageInitShape<typeof WaitTaskRequestSchema>;
}

/** Each wait is a request of its own. */
const WAIT: BatchStrategy<PendingWait> = {
  isLongPoll: true,
  merge: ([pending]) => pending && { case: "waitTask", value: pending.request },
  distribute: ([pending], { value }) => pending?.call.resolve(value as WaitTaskResponse),
};

/** More than the longest wait request that a server accepts. */
const WAIT_BYTES = 1024;

export type EncodedCall<Response> = (options: CallOptions) => Promise<Response>;

/** Sends one client's calls: those that `Pipeline` carries in batches, and the rest as unary RPCs. */
export class Transport {
  readonly #scope: CallScope;
  readonly #unary: UnarySender;
  readonly #enqueueBatcher: EnqueueBatcher;
  readonly #leaseBatcher: LeaseBatcher;
  readonly #leaseCalls: LeaseCalls;
  /** Waits have their own streams, so that no lease is held up behind thousands of them or behind their results. */
  readonly #waitBatcher: LeaseBatcher;
  readonly #runningSeries = new Set<Promise<unknown>>();
  #takesSeries = true;

  constructor(connection: Connection, timeoutSeconds: number | undefined) {
    const open = new Set<Call<never>>();
    // An attempt to connect gets one more turn, because the same code may be about to make another call.
    const onNoneOpen = (): unknown =>
      connection.isConnecting && setImmediate(() => open.size || connection.stopConnecting());
    this.#scope = { connection, timeoutSeconds, open, closing: false, onNoneOpen };
    this.#unary = new UnarySender(connection);
    this.#enqueueBatcher = new EnqueueBatcher(this.#scope);
    this.#leaseBatcher = new LeaseBatcher(this.#scope);
    this.#waitBatcher = new LeaseBatcher(this.#scope);
    this.#leaseCalls = new LeaseCalls(this.#leaseBatcher, { isWorker: false });
  }

  get addresses(): readonly string[] {
    return this.#scope.connection.addresses;
  }

  unary<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    rules: CallRules,
    options: CallOptions,
  ): Promise<MessageShape<Output>> {
    return this.encode(method, request, rules)(options);
  }

  /** Encodes a unary call now, to be sent later. */
  encode<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    rules: CallRules,
  ): EncodedCall<MessageShape<Output>> {
    const bytes = encode(method.input, request);
    return (options) => {
      if (this.#scope.closing) throw closedError();
      return Call.run(this.#scope, rules, options, (call) => this.#unary.send(call, method, bytes));
    };
  }

  /** Runs a series of calls that must not be left half-way, so `close` waits for its end. */
  async series<T>(work: () => Promise<T>): Promise<T> {
    if (!this.#takesSeries) throw closedError();
    const running = work();
    this.#runningSeries.add(running);
    return running.finally(() => this.#runningSeries.delete(running));
  }

  async batch<Request, Result>(
    rpc: BatchRpc<Request, Result>,
    requests: readonly Request[],
    options: CallOptions,
  ): Promise<(Result | LeaseholdError)[]> {
    if (this.#scope.closing) throw closedError();
    return sendList(rpc.hasRequestId ? this.#enqueueBatcher : this.#leaseBatcher, rpc, requests, options);
  }

  newWorkerPolls(): LeaseCalls {
    return new LeaseCalls(this.#leaseBatcher, { isWorker: true });
  }

  lease(params: LeaseParams, options: CallOptions, leaseCalls: LeaseCalls = this.#leaseCalls): Promise<LeasedTask[]> {
    if (this.#scope.closing) throw closedError();
    const rules = { repeatable: true, waitSeconds: params.waitSeconds };
    return Call.run<LeasedTask[]>(this.#scope, rules, options, (call) => leaseCalls.add(call, params));
  }

  waitTask(request: PendingWait["request"], rules: CallRules, options: CallOptions): Promise<WaitTaskResponse> {
    if (this.#scope.closing) throw closedError();
    return Call.run<WaitTaskResponse>(this.#scope, rules, options, (call) =>
      this.#waitBatcher.add({
        call,
        request,
        mergeKey: undefined,
        items: 1,
        bytes: WAIT_BYTES,
        strategy: WAIT,
      } as PendingWait),
    );
  }

  /** Waits for the application's own `work` as for a long poll, so that the time, `signal` and `close` end the wait. */
  waitFor(work: () => Promise<void>, waitSeconds: number, signal: AbortSignal | undefined): Promise<void> {
    return Call.run<void>(this.#scope, { repeatable: false, waitSeconds }, { timeoutSeconds: 0, signal }, (call) => {
      call.sentTo = "the application";
      work().then(call.resolve.bind(call), call.abandon.bind(call));
    });
  }

  /** Cancels the long polls, lets the other calls finish, and closes the connection. */
  async close(): Promise<void> {
    const scope = this.#scope;
    this.#takesSeries = false;
    if (this.#runningSeries.size > 0) await Promise.allSettled(this.#runningSeries);
    scope.closing = true;
    for (const call of scope.open) if (call.rules.waitSeconds) call.abandon(closedError());
    if (scope.open.size > 0) await new Promise<void>((resolve) => Object.assign(scope, { onNoneOpen: resolve }));
    await this.#leaseCalls.settle();
    this.destroy();
  }

  /** Cancels every call, and closes the connection at once. */
  destroy(): void {
    this.#scope.closing = true;
    for (const call of this.#scope.open) call.abandon(closedError());
    this.#scope.connection.close();
  }
}

function closedError(): LeaseholdError {
  return clientError("CANCELLED", "the client is closed");
}
