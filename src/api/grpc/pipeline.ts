import type { MessageInitShape } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { Metadata, type ServerDuplexStream } from "@grpc/grpc-js";
import {
  type PipelineRequest,
  PipelineRequestSchema,
  PipelineResponseSchema,
} from "../../../gen/leasehold/v1/task_service_pb.js";
import { StreamBudget } from "../../backpressure/stream-budget.js";
import type { ServiceError } from "../../core/errors.js";
import { Cancellation } from "../../core/runtime/cancellation.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { decodeRequest, encodeResponse } from "../codec.js";
import { statusOf } from "../error-info.js";
import type { ListenOptions } from "../listener.js";
import { type ServedService, toServiceError, type UnaryHandler } from "../service.js";
import { mayWait } from "../with-backpressure.js";
import { authorizationIn, readGateOf } from "./read-gate.js";

export type PipelineStream = ServerDuplexStream<Buffer, Buffer>;

type Server = Pick<ListenOptions, "health" | "requestBudget" | "responseBudget" | "log">;

type Result = MessageInitShape<typeof PipelineResponseSchema>["result"];

/**
 * Proxies replace or remove the `server` header. A client that sees this one knows that no proxy limits the size of its
 * stream, so it need not renew the stream.
 */
const RESPONSE_HEADERS = Metadata.fromHttp2Headers({ server: "leasehold" });

/**
 * Serves one `Pipeline` stream, on which a client sends many requests without the cost of a gRPC call for each.
 *
 * Each request goes to the unary handler of the same name. The requests run concurrently, so their responses may be
 * written in any order, and each response carries the id of its request.
 *
 * A pipeline is in one of three states:
 * - open: it accepts requests;
 * - draining: it ignores new requests and waits for the running ones, because the client has finished sending or the
 *   server has called `close`;
 * - ended: the final status has been sent, or the client has gone.
 */
export class Pipeline {
  readonly #stream: PipelineStream;
  readonly #handlers: ServedService["handlers"];
  readonly #server: Server;
  readonly #budget: StreamBudget;
  readonly #authorization: string | undefined;
  /** The leases and waits that have no response yet, by id. A faulty client may use an id twice. */
  readonly #longPolls = new Map<bigint, Set<Cancellation>>();
  #runningRequests = 0;
  #hasSentHeaders = false;
  /** Ends the stream once no request is running. It also shows the state: it is `undefined` only while open. */
  #endStream: (() => void) | undefined;

  constructor(stream: PipelineStream, handlers: ServedService["handlers"], server: Server) {
    this.#stream = stream;
    this.#handlers = handlers;
    this.#server = server;
    const readGate = readGateOf(stream);
    readGate.onError = (error) => this.close(error);
    this.#budget = new StreamBudget(readGate, server);
    this.#authorization = authorizationIn(stream.metadata);
    stream.on("data", (bytes: Buffer) => this.#endStream === undefined && void this.#respondTo(bytes));
    stream.on("end", () => this.#drainThen(() => stream.end()));
    stream.on("cancelled", () => {
      // The client has gone, so new requests are ignored and there is no status to send.
      this.#endStream = () => {};
      this.#cancelLongPolls();
      this.#budget.close();
    });
  }

  /**
   * Stops accepting requests, ends the long polls, responds to every running request, and then ends the
   * stream with `error`. A request that is still owed a response when that error arrives was therefore not carried
   * out. If the pipeline is already draining, the stream ends as it was going to, and `error` is not sent.
   */
  close(error: ServiceError): void {
    this.#drainThen(() => this.#stream.emit("error", statusOf(error)));
    this.#cancelLongPolls();
  }

  #drainThen(endStream: () => void): void {
    if (this.#endStream !== undefined) return;
    this.#endStream = endStream;
    if (this.#runningRequests === 0) endStream();
  }

  async #respondTo(bytes: Buffer): Promise<void> {
    let id: bigint | undefined;
    let result: Result;
    this.#runningRequests++;
    try {
      const request = decodeRequest(PipelineRequestSchema, bytes);
      id = request.id;
      result = await this.#handle(request, bytes.length);
    } catch (error) {
      const { code, reason, message } = toServiceError(error, "Pipeline", this.#server.log);
      result = { case: "error", value: { code, reason, message } };
    }
    if (result !== undefined) this.#write(encodeResponse(PipelineResponseSchema, { id: id ?? idIn(bytes), result }));
    if (--this.#runningRequests === 0) this.#endStream?.();
  }

  /** Returns `undefined` for a cancel request: the request that it cancels gets the response. */
  async #handle({ id, call }: PipelineRequest, size: number): Promise<Result> {
    this.#server.health.checkStarted();
    if (call.case === undefined) throw invalidRequest("call is required");
    if (call.case === "cancel") return void this.#cancelLongPolls(id);
    const handler = this.#handlers[call.case] as UnaryHandler;
    const signal = new Cancellation();
    // The handler is told how much this client has left unread, so that it leases no tasks to a stalled client.
    const context = {
      signal,
      authorization: this.#authorization,
      unreadOnStream: this.#budget.unread,
      requestBytes: size,
    };
    const start = (): ReturnType<UnaryHandler> => handler(call.value, context);
    const isLongPoll = call.case === "leaseTasks" || call.case === "waitTask";
    if (isLongPoll) this.#longPolls.set(id, (this.#longPolls.get(id) ?? new Set<Cancellation>()).add(signal));
    try {
      // A request that may wait for a minute is not counted in the stream's budget. If waiting requests filled
      // the budget, the stream would be paused and could not read the requests that add tasks or cancel the wait.
      const value = await (isLongPoll && mayWait(size) ? start() : this.#budget.whileHolding(size, start));
      return { case: call.case, value } as Result;
    } finally {
      const sameId = isLongPoll ? this.#longPolls.get(id) : undefined;
      if (sameId?.delete(signal) && sameId.size === 0) this.#longPolls.delete(id);
    }
  }

  /** Cancels the long polls that have this id, or all of them. */
  #cancelLongPolls(id?: bigint): void {
    const chosen = id === undefined ? this.#longPolls.values() : [this.#longPolls.get(id) ?? []];
    for (const sameId of chosen) for (const cancellation of sameId) cancellation.abort();
  }

  #write(response: Buffer): void {
    if (!this.#stream.writable) return;
    // The headers wait for the first response, because until then a proxy can still refuse the request with a status.
    if (!this.#hasSentHeaders) this.#stream.sendMetadata(RESPONSE_HEADERS);
    this.#hasSentHeaders = true;
    const onSent = this.#budget.addResponse(response.length);
    this.#stream.write(response, onSent);
  }
}

/** Finds the id of a request that could not be decoded, so that its error reaches the right call. Returns 0 if none. */
function idIn(request: Buffer): bigint {
  const reader = new BinaryReader(request);
  try {
    for (;;) {
      const [number, wireType] = reader.tag();
      if (number === PipelineRequestSchema.field.id.number && wireType === WireType.Varint)
        return BigInt(reader.uint64());
      reader.skip(wireType, number);
    }
  } catch {
    return 0n;
  }
}
