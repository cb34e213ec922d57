import type { Socket } from "node:net";
import type { DescMessage, DescMethod, DescMethodUnary, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import type { CallOptions, Client, ClientUnaryCall, Metadata, requestCallback } from "@grpc/grpc-js";
import { connectivityState } from "@grpc/grpc-js";
import { hasReason, type LeaseholdError } from "../error.js";
import { untraced } from "../tracing.js";
import type { Dialer } from "./dialer.js";
import { OUTAGE_REASONS } from "./status.js";

/**
 * A gRPC channel to one server, or to a proxy in front of it.
 *
 * Whoever waits for a response calls `retain`, and then `release`. The channel keeps the process alive only in between,
 * so a stream can stay open for the next call without delaying the exit of a script.
 */
export class Channel {
  readonly address: string;
  readonly client: Client;
  readonly metadata: Metadata;
  /** False once a stream has had the server's own `server` header, which proxies replace with theirs. */
  mayBeProxied = true;
  /** When a server last responded. It is on the wall clock, which goes on while the machine is suspended. */
  heardAt = Date.now();
  readonly #sockets: Socket[] = [];
  #state: "open" | "retired" | "closed" = "open";
  #users = 0;

  constructor(address: string, dialer: Dialer, metadata: Metadata) {
    this.address = address;
    this.metadata = metadata;
    this.client = dialer.dial(address, (socket) => this.#sockets.push(socket));
  }

  /** Whether new calls may use the channel. */
  get isUsable(): boolean {
    return this.#state === "open" && this.client.getChannel().getConnectivityState(false) === connectivityState.READY;
  }

  get isClosed(): boolean {
    return this.#state === "closed";
  }

  /** The bytes that the channel has read and written so far. */
  get traffic(): { read: number; written: number } {
    const total = (key: "bytesRead" | "bytesWritten"): number =>
      this.#sockets.reduce((sum, socket) => sum + (socket[key] ?? 0), 0);
    return { read: total("bytesRead"), written: total("bytesWritten") };
  }

  unary<Output extends DescMessage>(
    method: DescMethodUnary<DescMessage, Output>,
    request: Buffer,
    options: CallOptions,
    onEnd: requestCallback<MessageShape<Output>>,
  ): ClientUnaryCall {
    const decode = (bytes: Buffer): MessageShape<Output> => {
      this.heardAt = Date.now();
      return fromBinary(method.output, bytes);
    };
    return untraced(() =>
      this.client.makeUnaryRequest(pathOf(method), unchanged, decode, request, this.metadata, options, onEnd),
    );
  }

  retain(): void {
    if (this.#users++ === 0) for (const socket of this.#sockets) socket.ref();
  }

  release(): void {
    if (--this.#users > 0) return;
    for (const socket of this.#sockets) socket.unref();
    if (this.#state === "retired") this.retire();
  }

  /** Retires the channel if the error may be due to its server or its link, since a new one may lead elsewhere. */
  retireAfter(error: LeaseholdError): LeaseholdError {
    if (hasReason(error, ...OUTAGE_REASONS)) this.retire();
    return error;
  }

  /** Makes the channel unusable for new calls, and closes it once nobody waits for a response on it. */
  retire(): void {
    if (this.#state === "open") this.#state = "retired";
    setImmediate(() => this.#users === 0 && this.close());
  }

  close(): void {
    this.#state = "closed";
    this.client.close();
    // gRPC would wait for the open streams to end, and on a dead link they never do.
    for (const socket of this.#sockets) socket.destroy();
  }
}

export function pathOf({ parent, name }: Pick<DescMethod, "parent" | "name">): string {
  return `/${parent.typeName}/${name}`;
}

export function encode<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  const bytes = toBinary(schema, create(schema, message));
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** The serializer for a message that is encoded already. */
export function unchanged(bytes: Buffer): Buffer {
  return bytes;
}
