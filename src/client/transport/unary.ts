import {
  create,
  type DescMessage,
  type DescMethodUnary,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { statusError } from "../error.js";
import type { CallOptions } from "../types.js";
import { Call, type CallRules, type CallScope } from "./call.js";
import type { Link } from "./connection.js";
import { asBuffer, pathOf, unchanged } from "./wire.js";

export function callUnary<Input extends DescMessage, Output extends DescMessage>(
  scope: CallScope,
  method: DescMethodUnary<Input, Output>,
  request: MessageInitShape<Input>,
  rules: CallRules,
  options: CallOptions,
): Promise<MessageShape<Output>> {
  const { connection } = scope;
  const bytes = asBuffer(toBinary(method.input, create(method.input, request)));
  const decode = (answer: Buffer): MessageShape<Output> => fromBinary(method.output, answer);

  function attempt(call: Call<MessageShape<Output>>): void {
    if (call.done) return;
    const { link } = connection;
    if (link !== undefined) send(call, link);
    else call.onAbandon = connection.whenUp((up) => (up === undefined ? call.unreachable() : send(call, up)));
  }

  function send(call: Call<MessageShape<Output>>, link: Link): void {
    call.sending(link.address);
    const sent = link.client.makeUnaryRequest(
      pathOf(method),
      unchanged,
      decode,
      bytes,
      connection.metadata,
      (failure, answer) => {
        if (failure === null) return call.resolve(answer as MessageShape<Output>);
        if (call.done) return;
        const error = statusError(failure, link.address);
        connection.moveOnAfter(error, link);
        const retryInMs = call.failed(error);
        if (retryInMs !== undefined) setTimeout(attempt, retryInMs, call).unref();
      },
    );
    call.onAbandon = () => sent.cancel();
  }

  return Call.run(scope, rules, options, attempt);
}
