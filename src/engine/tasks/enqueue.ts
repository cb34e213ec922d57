import { mapResults, type Result, skipped, succeeded, toResult } from "../../core/errors.js";
import { checkBatchSize } from "../../core/tasks/checks.js";
import type { RequestRecord } from "../../store/rows.js";
import { lockQueuesShared } from "../transaction/lookup.js";
import { WriteBatcher, type WriteCall } from "../transaction/write-batcher.js";
import { type AdmissionContext, admissionOf, type EnqueuedTask, type EnqueueRequest, record } from "./admission.js";
import { type Receipt, type RequestIdentity, RequestRecords, receiptsOf } from "./request-ids.js";

interface EnqueueCall extends WriteCall<Result<EnqueueRequest>> {
  /** Whether the call as a whole is refused if an item is. With several items, such a call must be exclusive. */
  readonly isAllOrNothing?: boolean;
  readonly identity?: RequestIdentity;
}

/** The result of each item, or the record of the call that this one repeats. */
type CallResult = Result<EnqueuedTask>[] | RequestRecord;

export type EnqueueBatcher = WriteBatcher<EnqueueCall, CallResult>;

/**
 * Stores each task that is valid, has a free name and fits in storage. An item that is already an error stays that
 * error.
 */
export function enqueue(
  { enqueues }: { readonly enqueues: EnqueueBatcher },
  items: readonly Result<EnqueueRequest>[],
): Promise<Result<EnqueuedTask>[]> {
  checkBatchSize("requests", items.length);
  return enqueues.submit({ items }) as Promise<Result<EnqueuedTask>[]>;
}

export interface EnqueueOnceOptions extends Pick<EnqueueCall, "isAllOrNothing" | "identity"> {
  /** Why the caller may not enqueue each item, if it may not. A repeat still gets the first call's results. */
  readonly denials?: readonly Result<undefined>[];
}

/** Works like `enqueue`, but a repeat of a call that has an identity stores nothing, and gets the first call's results. */
export async function enqueueOnce(
  { enqueues }: { readonly enqueues: EnqueueBatcher },
  requests: readonly Result<EnqueueRequest>[],
  { isAllOrNothing, identity, denials }: EnqueueOnceOptions,
): Promise<Result<Receipt>[]> {
  const items = denials ? requests.map((request, index) => denials[index] ?? request) : requests;
  const isExclusive = isAllOrNothing && items.length > 1;
  const result = await enqueues.submit({ items, isExclusive, isAllOrNothing, identity });
  return Array.isArray(result) ? mapResults(result, receiptOf) : receiptsOf(result, requests);
}

export function createEnqueueBatcher(context: AdmissionContext): EnqueueBatcher {
  return new WriteBatcher(context, async (tx, ledger, calls) => {
    const allItems = ([] as Result<EnqueueRequest>[]).concat(...calls.map(({ items }) => items));
    const requests = allItems.filter(succeeded);
    const queueNamed = await lockQueuesShared(tx, requests);
    const [admission, records] = await Promise.all([
      admissionOf(context, tx, ledger, queueNamed, requests, allItems.length),
      RequestRecords.of(
        tx,
        ledger,
        calls.flatMap(({ identity }) => identity ?? []),
      ),
    ]);
    const accepted: EnqueuedTask[] = [];
    let nextTaskId = admission.firstTaskId;

    const results = mapResults(calls, ({ items, isAllOrNothing, identity }): CallResult => {
      const earlier = identity && records.check(identity, nextTaskId, tx.now);
      if (earlier) return earlier;
      const firstTaskId = nextTaskId;
      nextTaskId += items.length;
      const admitted = items.map((item, index) =>
        succeeded(item) ? toResult(() => admission.admit(item, firstTaskId + index)) : item,
      );
      const skip = isAllOrNothing && !admitted.every(succeeded) ? skipped() : undefined;
      const itemResults = skip ? mapResults<EnqueuedTask, EnqueuedTask>(admitted, () => skip) : admitted;
      accepted.push(...itemResults.filter(succeeded));
      const hasTasks = itemResults.some(succeeded);
      // Calls that a full disk refuses are not remembered either, since their records would use up its reserve.
      const isRefused = skip !== undefined || (!hasTasks && itemResults.some(isDiskFull));
      if (identity && (!isRefused || identity.isRepeat)) {
        // Ids that no task took may be set aside again, so they say nothing about the order of calls.
        records.add(identity, mapResults(itemResults, receiptOf), hasTasks ? firstTaskId : 0, tx.now);
      }
      return itemResults;
    });
    await record(ledger, accepted);
    return results;
  });
}

function isDiskFull(result: Result<EnqueuedTask>): boolean {
  return !succeeded(result) && result.reason === "DISK_FULL";
}

function receiptOf({ task, duplicate }: EnqueuedTask): Receipt {
  const { name, eta } = duplicate?.isKept ? duplicate.task : task;
  return { name, eta, isDuplicate: duplicate !== undefined };
}
