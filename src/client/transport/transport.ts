import type { DescMessage, DescMethodUnary, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import type { LeasedTask } from "../../../gen/leasehold/v1/task_pb.js";
import { clientError, type LeaseholdError } from "../error.js";
import type { CallOptions } from "../types.js";
import { type BatchRpc, sendList } from "./batch-rpc.js";
import { Call, type CallRules, type CallScope } from "./call.js";
import { encode } from "./channel.js";
import type { Connection } from "./connection.js";
import { EnqueueBatcher } from "./enqueue-batcher.js";
import { LeaseBatcher } from "./lease-batcher.js";
import { LeaseCalls, type LeaseParams } from "./lease-calls.js";
import { UnarySender } from "./unary.js";

/** Sends one client's calls: those that `Pipeline` carries in batches, and the rest as unary RPCs. */
export class Transport {
  readonly #scope: CallScope;
  readonly #unary: UnarySender;
  readonly #enqueueBatcher: EnqueueBatcher;
  readonly #leaseBatcher: LeaseBatcher;
  readonly #leaseCalls: LeaseCalls;

  constructor(connection: Connection, timeoutSeconds: number | undefined) {
    const open = new Set<Call<never>>();
    // An attempt to connect gets one more turn, because the same code may be about to make another call.
    const onNoneOpen = (): unknown =>
      connection.isConnecting && setImmediate(() => open.size || connection.stopConnecting());
    this.#scope = { connection, timeoutSeconds, open, closing: false, onNoneOpen };
    this.#unary = new UnarySender(connection);
    this.#enqueueBatcher = new EnqueueBatcher(this.#scope);
    this.#leaseBatcher = new LeaseBatcher(this.#scope);
    this.#leaseCalls = new LeaseCalls(this.#leaseBatcher, { isWorker: false });
  }

  unary<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    rules: CallRules,
    options: CallOptions,
  ): Promise<MessageShape<Output>> {
    if (this.#scope.closing) throw closedError();
    const bytes = encode(method.input, request);
    return Call.run(this.#scope, rules, options, (call) => this.#unary.send(call, method, bytes));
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

  /** Cancels the lease calls that are waiting for tasks, lets the other calls finish, and closes the connection. */
  async close(): Promise<void> {
    const scope = this.#scope;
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
