import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import type { ClientDuplexStream, StatusObject } from "@grpc/grpc-js";
import {
  PipelineRequestSchema,
  type PipelineResponse,
  PipelineResponseSchema,
  TaskService,
} from "../../../gen/leasehold/v1/task_service_pb.js";
import { clientError, itemError, type LeaseholdError, statusError } from "../error.js";
import type { Connection, Link } from "./connection.js";
import { asBuffer, pathOf, unchanged } from "./wire.js";

export type StreamCall = MessageInitShape<typeof PipelineRequestSchema>["call"];
export type StreamResult = PipelineResponse["result"];

export interface Receiver {
  answered(result: StreamResult): void;
  failed(error: LeaseholdError): void;
}

const REQUEST_LIMIT_BYTES = 32 * 1024 * 1024;

/** No more is written while this much is unanswered, so that what waits can still be withdrawn. */
const WINDOW_BYTES = 8 * 1024 * 1024;

/** An open stream keeps the process alive, so one that has nothing to do is soon ended. */
const IDLE_MS = 250;

/** One `Pipeline` stream, which matches answers to their calls. */
export class Stream {
  readonly link: Link;
  /** False once it takes no more calls. */
  open = true;
  readonly #connection: Connection;
  readonly #onRoom: () => void;
  readonly #grpc: ClientDuplexStream<Buffer, PipelineResponse>;
  readonly #unanswered = new Map<number, { receiver: Receiver | undefined; readonly bytes: number }>();
  readonly #idleTimer = setTimeout(() => this.#unanswered.size === 0 && this.end(), IDLE_MS).unref();
  #unansweredBytes = 0;
  #lastId = 0;

  constructor(connection: Connection, link: Link, onRoom: () => void) {
    this.link = link;
    this.#connection = connection;
    this.#onRoom = onRoom;
    const decode = (bytes: Buffer): PipelineResponse => fromBinary(PipelineResponseSchema, bytes);
    const path = pathOf(TaskService.method.pipeline);
    this.#grpc = link.client.makeBidiStreamRequest(path, unchanged, decode, connection.metadata);
    this.#grpc.on("data", (response: PipelineResponse) => this.#receive(response));
    // The status says the same as the error. Answers that came before it may still be on their way up.
    this.#grpc.on("error", () => {});
    this.#grpc.on("status", (status: StatusObject) => {
      this.open = false;
      setImmediate(() => this.#failAll(statusError(status, link.address)));
    });
  }

  get hasRoom(): boolean {
    return this.#unansweredBytes < WINDOW_BYTES;
  }

  /** Returns what asks the server to answer the call at once. */
  send(call: StreamCall, receiver: Receiver): () => void {
    const id = ++this.#lastId;
    const message = encode(id, call);
    if (message.length > REQUEST_LIMIT_BYTES) {
      // The server would end the stream, and with it everyone's calls.
      const detail = `the request is ${message.length} bytes; the limit is ${REQUEST_LIMIT_BYTES}`;
      receiver.failed(clientError("TASK_TOO_LARGE", detail));
    } else {
      this.#unanswered.set(id, { receiver, bytes: message.length });
      this.#unansweredBytes += message.length;
      this.#grpc.write(message);
    }
    return () => {
      if (this.open && this.#unanswered.has(id)) this.#grpc.write(encode(id, { case: "cancel", value: {} }));
    };
  }

  /** Takes no more calls. Those under way still get their answers. */
  end(): void {
    if (!this.open) return;
    this.open = false;
    this.#grpc.end();
  }

  /** Hangs up. */
  destroy(): void {
    this.open = false;
    this.#grpc.cancel();
  }

  get idle(): boolean {
    return this.#unanswered.size === 0;
  }

  #receive({ id, result }: PipelineResponse): void {
    const entry = this.#unanswered.get(Number(id));
    if (entry?.receiver === undefined) return;
    const { receiver } = entry;
    // As in `Call`: the map's old tables would keep the whole batch alive.
    entry.receiver = undefined;
    this.#unanswered.delete(Number(id));
    this.#unansweredBytes -= entry.bytes;
    if (this.#unanswered.size === 0) this.#idleTimer.refresh();
    if (result.case === "error") this.#fail(receiver, itemError(result.value));
    else receiver.answered(result);
    this.#onRoom();
  }

  #failAll(error: LeaseholdError): void {
    clearTimeout(this.#idleTimer);
    const entries = [...this.#unanswered.values()];
    this.#unanswered.clear();
    for (const { receiver } of entries) this.#fail(receiver as Receiver, error);
    this.#onRoom();
  }

  #fail(receiver: Receiver, error: LeaseholdError): void {
    this.#connection.moveOnAfter(error, this.link);
    receiver.failed(error);
  }
}

function encode(id: number, call: StreamCall): Buffer {
  return asBuffer(toBinary(PipelineRequestSchema, create(PipelineRequestSchema, { id: BigInt(id), call })));
}
