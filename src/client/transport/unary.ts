import { create, type DescMessage, type DescMethodUnary, type MessageShape } from "@bufbuild/protobuf";
import { hasReason, type LeaseholdError } from "../error.js";
import type { Call } from "./call.js";
import type { Channel } from "./channel.js";
import type { Connection } from "./connection.js";
import { OUTAGE_REASONS, statusError, withoutEffect } from "./status.js";
import { Lane } from "./stream.js";

/** How long a response counts as proof that the link is alive, for a call that is sent without waiting for a probe. */
const TRUST_MS = 2000;

/** Sends the calls that a `Pipeline` stream does not carry, each as an RPC of its own. */
export class UnarySender {
  readonly #connection: Connection;
  readonly #probes = new Lane(TRUST_MS);

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  send<Output extends DescMessage>(
    call: Call<MessageShape<Output>>,
    method: DescMethodUnary<DescMessage, Output>,
    request: Buffer,
    firstSentAt = Date.now(),
  ): void {
    const { repeatable, readOnly, hasRequestId, doneOnRepeat } = call.rules;
    let sentAt = firstSentAt;
    const retry = (error: LeaseholdError): void => {
      if (call.isInDoubt && error.reason === doneOnRepeat) call.resolve(create(method.output));
      const delayMs = call.failed(readOnly ? withoutEffect(error) : error);
      if (delayMs !== undefined) setTimeout(() => this.send(call, method, request, sentAt), delayMs).unref();
    };
    const write = (channel: Channel): void => {
      if (!call.isInDoubt) sentAt = Date.now();
      else if (hasRequestId) call.giveUpIfForgotten(sentAt);
      if (call.done) return;
      let silence: LeaseholdError | undefined;
      const stopWatching = this.#probes.watch(channel, (error) => {
        silence = error;
        sent.cancel();
      });
      const sent = channel.unary(method, request, {}, (failure, response) => {
        stopWatching();
        if (failure === null) call.resolve(response as MessageShape<Output>);
        else if (!call.done) retry(silence ?? channel.retireAfter(statusError(failure, channel.address)));
      });
      call.sentTo = channel.address;
      call.onAbandon = () => sent.cancel();
    };
    // A call that cannot be repeated waits for a probe, because a dead link and a proxy with no server both take writes.
    const probe = (channel: Channel): void =>
      void this.#probes.streamFor(channel).send(undefined, {
        onResponse: () => write(channel),
        onError: (error) => (hasReason(error, ...OUTAGE_REASONS) ? retry(withoutEffect(error)) : write(channel)),
      });
    if (!call.done) this.#connection.connect().then(repeatable ? write : probe, retry);
  }
}
