import type { ItemError } from "../../../gen/leasehold/v1/task_service_pb.js";
import { itemError, type LeaseholdError } from "../error.js";
import type { CallOptions } from "../types.js";
import { BATCH_LIMIT, type Batcher, type BatchStrategy, type PendingCall } from "./batcher.js";
import { Call, type CallRules } from "./call.js";
import type { StreamCall } from "./stream.js";

/** An RPC that takes a list of requests and returns one result for each. */
export interface BatchRpc<Request, Result> extends CallRules {
  /** If `undefined`, a call is neither merged with other calls nor split into chunks. */
  readonly mergeKey: string | undefined;
  sizeBound(request: Request): number;
  message(requests: Request[]): StreamCall;
  result(response: { error?: ItemError }, request: Request): Result;
  /** Whether this error, on a retried request, most likely means that the earlier attempt succeeded. */
  succeededEarlier?(request: Request, reason: string): boolean;
}

interface PendingChunk extends PendingCall {
  readonly call: Call<unknown[]>;
  readonly rpc: BatchRpc<unknown, unknown>;
  readonly requests: readonly unknown[];
}

const strategy: BatchStrategy<PendingChunk> = {
  merge: (chunks) => chunks[0]?.rpc.message(([] as unknown[]).concat(...chunks.map(({ requests }) => requests))),
  distribute(chunks, { value }) {
    const { results } = value as { results: { error?: ItemError }[] };
    for (const { call, rpc, requests } of chunks) {
      const own = results.splice(0, requests.length).map((response, index) => {
        const { error } = response;
        const isDone = error === undefined || (call.isInDoubt && rpc.succeededEarlier?.(requests[index], error.reason));
        return isDone ? rpc.result(response, requests[index]) : itemError(error);
      });
      call.resolve(own);
    }
  },
};

/** Returns a result or an error for each request. A list that exceeds the batch limits is split into chunks. */
export async function sendList<Request, Result>(
  batcher: Batcher,
  rpc: BatchRpc<Request, Result>,
  list: readonly Request[],
  options: CallOptions,
): Promise<(Result | LeaseholdError)[]> {
  const { mergeKey } = rpc;
  const chunks: { requests: Request[]; bytes: number }[] = [];
  for (const request of list) {
    const [bytes, last] = [rpc.sizeBound(request), chunks.at(-1)];
    const isFull = last?.requests.length === BATCH_LIMIT.items || (last?.bytes ?? 0) + bytes > BATCH_LIMIT.bytes;
    if (last === undefined || (isFull && mergeKey !== undefined)) chunks.push({ requests: [request], bytes });
    else {
      last.requests.push(request);
      last.bytes += bytes;
    }
  }
  const progress = { madeAt: Number.NEGATIVE_INFINITY };
  const sent = chunks.map(({ requests, bytes }) =>
    Call.run<(Result | LeaseholdError)[]>(batcher.scope, rpc, options, (call) => {
      call.progress = progress;
      batcher.add({ call, rpc, requests, mergeKey, items: requests.length, bytes, strategy } as PendingChunk);
    }).catch((error: LeaseholdError) => requests.map(() => error)),
  );
  return sent.length === 1 ? (sent[0] as (typeof sent)[0]) : (await Promise.all(sent)).flat();
}
