import type * as pb from "../../../gen/leasehold/v1/task_service_pb.js";
import { hasReason, type LeaseholdError } from "../error.js";
import { FINISH } from "../lease-rpcs.js";
import { type Batch, Batcher, batchesOf, failAll, isAwaited, type PendingCall } from "./batcher.js";
import type { Channel } from "./channel.js";
import { OUTAGE_REASONS } from "./status.js";
import { Lane, type Stream, type StreamResult } from "./stream.js";

/** A lease whose response is lost costs its tasks an attempt, so a link is doubted only after a long pause. */
const TRUST_MS = 10_000;

/**
 * Sends the calls that take, change and end leases. They have their own streams, so that a lease does not expire while
 * its extension waits behind enqueues. They keep no order: after a failure, each call joins whichever batch is next.
 */
export class LeaseBatcher extends Batcher {
  readonly #lane = new Lane(TRUST_MS);

  protected isReady(): boolean {
    return this.unsent.length > 0;
  }

  protected send(channel: Channel): void {
    for (const batch of withDeletesInLeases(batchesOf(this.unsent.splice(0), this.mostItems))) {
      this.#write(batch, this.#lane.streamFor(channel, batch.bytes));
    }
  }

  protected connectFailed(error: LeaseholdError): void {
    this.#retry(this.unsent.splice(0), error);
  }

  #write({ strategy, pendingCalls }: Batch, stream: Stream): void {
    const cancelIfAllDone = (): void => void (pendingCalls.some(isAwaited) || cancel());
    for (const { call } of pendingCalls) {
      call.sentTo = stream.channel.address;
      call.onAbandon = strategy.isLongPoll ? cancelIfAllDone : undefined;
    }
    const cancel = stream.send(strategy.merge(pendingCalls), {
      onResponse: (result) => strategy.distribute(pendingCalls, result),
      onError: (error) => {
        const failed = strategy.onError?.(pendingCalls, error) ?? pendingCalls;
        for (const pending of pendingCalls) if (!failed.includes(pending)) this.add(pending);
        this.#retry(failed, error);
      },
    });
  }

  #retry(pendingCalls: readonly PendingCall[], error: LeaseholdError): void {
    const delayMs = failAll(pendingCalls, error);
    const addAll = (): void => {
      for (const pending of pendingCalls) this.add(pending);
    };
    if (delayMs !== undefined) setTimeout(addAll, delayMs).unref();
  }
}

/**
 * Moves a batch of the workers' deletes into each of their polls, so that both share one message and one commit. They
 * are joined only as both are about to be sent, so a delete never waits for a poll.
 */
function withDeletesInLeases(batches: readonly Batch[]): Batch[] {
  const deletes = batches.filter(({ pendingCalls }) => pendingCalls[0]?.mergeKey === FINISH.mergeKey);
  const others = batches.filter((batch) => !deletes.includes(batch));
  const joined = others.map((batch) => (batch.strategy.isWorker ? join(batch, deletes.shift()) : batch));
  return [...deletes, ...joined];
}

function join(poll: Batch, load: Batch | undefined): Batch {
  if (load === undefined) return poll;
  const { strategy: leasing, pendingCalls: leases } = poll;
  const { strategy: deleting, pendingCalls: deletes } = load;
  const strategy: Batch["strategy"] = {
    merge() {
      const { value: lease } = leasing.merge(leases) as { value: pb.LeaseTasksRequest };
      const { requests } = (deleting.merge(deletes) as { value: pb.DeleteTasksRequest }).value;
      return { case: "leaseTasks", value: Object.assign(lease, { delete: requests }) };
    },
    distribute(_, result) {
      const results = (result.value as pb.LeaseTasksResponse).deleteResults;
      deleting.distribute(deletes, { case: "deleteTasks", value: { results } } as StreamResult);
      leasing.distribute(leases, result);
    },
    onError(all, error) {
      leasing.onError?.(leases, error);
      // Any other error refuses the lease. Then nothing was deleted, and the deletes are sent again.
      return hasReason(error, ...OUTAGE_REASONS) ? all : leases;
    },
  };
  return { strategy, pendingCalls: [...leases, ...deletes], items: poll.items, bytes: load.bytes };
}
