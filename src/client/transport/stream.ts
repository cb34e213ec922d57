import { fromBinary, type MessageInitShape } from "@bufbuild/protobuf";
import type { ClientDuplexStream, Metadata } from "@grpc/grpc-js";
import {
  PipelineRequestSchema,
  type PipelineResponse,
  PipelineResponseSchema,
  TaskService,
} from "../../../gen/leasehold/v1/task_service_pb.js";
import { clientError, itemError, type LeaseholdError } from "../error.js";
import { MS_PER_SECOND } from "../time.js";
import { untraced } from "../tracing.js";
import { type Channel, encode, pathOf, unchanged } from "./channel.js";
import { brokenConnection, statusError } from "./status.js";

export type StreamCall = MessageInitShape<typeof PipelineRequestSchema>["call"];
export type StreamResult = PipelineResponse["result"];

export interface ResponseHandler {
  onResponse(result: StreamResult): void;
  /** `isSilence` is true if the client gave the stream up, because it heard nothing from the server. */
  onError(error: LeaseholdError, isSilence: boolean): void;
}

export const REQUEST_LIMIT_BYTES = 32 * 1024 * 1024;

/** nginx counts a whole stream as one request body, and by default cuts it at 1 MiB. The rest is left for probes. */
export const PROXIED_STREAM_BYTES = 896 * 1024;

/** A stream takes new requests for this long. By default Envoy cuts one after 15 seconds, and Traefik after 60. */
const LIFETIME_MS = 10_000;

/**
 * When the next probe is due. Traefik holds back the end of a stream, and nginx the end of an error page, until the
 * client next writes, so one soon follows a request. The later ones keep proxies from cutting a long poll.
 */
const PROBE_MS = { afterRequest: 1000, afterProbe: 5000 } as const;

/** How much silence ends a stream. A link that has been unused for a while is far more likely to be dead. */
const PATIENCE_MS = { trusted: 15_000, suspect: 3000 } as const;

/** Traffic counts as a sign of life from this size on. A proxy sends a few bytes even if its server is frozen. */
const PROGRESS_BYTES = 16 * 1024;

/** Ticks are counted instead of time, because a process that was frozen or busy has not yet read what has arrived. */
const TICK_MS = 500;

/**
 * One `Pipeline` stream. It gives each request an id, and passes the response with that id to the request's handler. It
 * is also the client's only judge of whether a server is alive.
 *
 * A stream is in one of three states:
 * - open: it takes requests. The gRPC call starts with the first write.
 * - retired: it is too old or too full for new requests, and ends once those in flight have their responses.
 * - ended: the last response or the final status has arrived, or the server was silent for too long. Every request that
 *   was still in flight has failed.
 *
 * While a response is owed, the stream sends probes. A probe is a request that asks for nothing, to which a server
 * responds at once. The HTTP/2 pings of gRPC's keepalive would not do: a proxy answers them without asking the server,
 * and may disconnect a client that sends them often.
 */
export class Stream {
  readonly channel: Channel;
  readonly #trustMs: number;
  readonly #inFlight = new Map<number, { handler: ResponseHandler | undefined }>();
  #state: "open" | "retired" | "ended" = "open";
  #grpc: ClientDuplexStream<Buffer, PipelineResponse> | undefined;
  #ticker: NodeJS.Timeout | undefined;
  #lastId = 0;
  #writtenBytes = 0;
  #ageMs = 0;
  #probeInMs = 0;
  #silentMs = 0;
  #patienceMs: number = PATIENCE_MS.trusted;
  #traffic: Channel["traffic"];
  #movedBytes = 0;

  /** The channel is suspect if no server has been heard on it for `trustMs`. */
  constructor(channel: Channel, trustMs: number) {
    this.channel = channel;
    this.#trustMs = trustMs;
    this.#traffic = channel.traffic;
  }

  /** An unused stream takes a request of any size. */
  takes(bytes: number): boolean {
    const fits = !this.channel.mayBeProxied || this.#writtenBytes + bytes <= PROXIED_STREAM_BYTES;
    return this.#state === "open" && (fits || this.#writtenBytes === 0);
  }

  /** Sends a request. Returns a cancel function, which asks the server to stop waiting and respond at once. */
  send(call: StreamCall, handler: ResponseHandler): () => void {
    const id = ++this.#lastId;
    const message = encode(PipelineRequestSchema, { id: BigInt(id), call });
    if (message.length > REQUEST_LIMIT_BYTES) {
      // The server would end the stream on a request this large, which would fail all the other calls on it.
      const detail = `the request is ${message.length} bytes; the limit is ${REQUEST_LIMIT_BYTES}`;
      handler.onError(clientError("TASK_TOO_LARGE", detail), false);
    } else {
      // A proxy can refuse a large request with the status 413 only if no response to a probe has come before it.
      this.#await(id, handler, message.length <= PROXIED_STREAM_BYTES);
      if (call === undefined) this.#patienceMs = PATIENCE_MS.suspect;
      this.#write(message);
    }
    return () => this.#inFlight.has(id) && this.#write(encode(PipelineRequestSchema, { id: BigInt(id), call: CANCEL }));
  }

  /** Probes as if a response were owed, for the sake of a call outside the stream. Returns a function that stops it. */
  watch(onError: ResponseHandler["onError"]): () => void {
    const id = ++this.#lastId;
    this.#await(id, { onResponse: () => {}, onError }, true);
    return () => this.#settle(id, () => {});
  }

  retire(): void {
    if (this.#state === "open") this.#state = "retired";
    if (this.#state === "ended" || this.#inFlight.size > 0) return;
    this.#state = "ended";
    clearInterval(this.#ticker);
    this.#grpc?.end();
  }

  #await(id: number, handler: ResponseHandler, mayProbeFirst: boolean): void {
    const isFirst = this.#inFlight.size === 0;
    this.#inFlight.set(id, { handler });
    this.channel.retain();
    this.#ticker ??= setInterval(() => this.#tick(), TICK_MS).unref();
    this.#probeInMs = Math.min(isFirst ? Number.POSITIVE_INFINITY : this.#probeInMs, PROBE_MS.afterRequest);
    if (!isFirst) return;
    this.#silentMs = 0;
    const isSuspect = mayProbeFirst && Math.abs(Date.now() - this.channel.heardAt) > this.#trustMs;
    this.#patienceMs = PATIENCE_MS[isSuspect ? "suspect" : "trusted"];
    // This probe goes ahead of the request, which a healthy server may leave unread while its memory is full.
    if (isSuspect) this.#write(PROBE);
  }

  #tick(): void {
    this.#ageMs += TICK_MS;
    if (this.#ageMs >= LIFETIME_MS) this.retire();
    const hasMoved = this.#hasMoved();
    if (this.#inFlight.size === 0) return;
    this.#silentMs = hasMoved ? 0 : this.#silentMs + TICK_MS;
    this.#probeInMs -= TICK_MS;
    if (this.#silentMs >= this.#patienceMs) {
      const description = `nothing was heard for ${this.#patienceMs / MS_PER_SECOND} s`;
      this.#end(brokenConnection(this.channel.address, description), true);
    } else if (this.#probeInMs <= 0) {
      this.#probeInMs = PROBE_MS.afterProbe;
      this.#write(PROBE);
    }
  }

  /** On a slow link a probe may wait behind a large message, so other traffic counts as a sign of life. */
  #hasMoved(): boolean {
    const [before, now] = [this.#traffic, this.channel.traffic];
    this.#traffic = now;
    // Writes count only together with a read, because a dead link takes writes too.
    if (now.read > before.read) this.#movedBytes += now.read - before.read + now.written - before.written;
    if (this.#movedBytes < PROGRESS_BYTES) return false;
    this.#movedBytes = 0;
    return true;
  }

  #write(message: Buffer): void {
    if (this.#state === "ended" || this.channel.isClosed) return;
    this.#writtenBytes += message.length;
    this.#grpc ??= this.#start();
    this.#grpc.write(message);
  }

  #start(): ClientDuplexStream<Buffer, PipelineResponse> {
    const { channel } = this;
    const decode = (bytes: Buffer): PipelineResponse => fromBinary(PipelineResponseSchema, bytes);
    const grpc = untraced(() =>
      channel.client.makeBidiStreamRequest(pathOf(PIPELINE), unchanged, decode, channel.metadata),
    );
    grpc.on("metadata", (metadata: Metadata) => {
      channel.mayBeProxied = metadata.get("server").join() !== "leasehold";
    });
    grpc.on("data", (response: PipelineResponse) => this.#receive(response));
    // The "error" event is ignored, because "status" carries the same information. Failing the requests is put off by
    // one turn of the event loop, because responses that arrived before the status may not have been emitted yet.
    grpc.on("error", () => {});
    grpc.on("status", (status) => {
      this.#state = "ended";
      setImmediate(() => this.#end(statusError(status, channel.address), false));
    });
    return grpc;
  }

  #receive({ id, result }: PipelineResponse): void {
    this.channel.heardAt = Date.now();
    this.#silentMs = 0;
    this.#patienceMs = PATIENCE_MS.trusted;
    this.#settle(Number(id), (handler) => {
      if (result.case === "error") handler.onError(this.channel.retireAfter(itemError(result.value)), false);
      else handler.onResponse(result);
    });
  }

  #settle(id: number, notify: (handler: ResponseHandler) => void): void {
    const entry = this.#inFlight.get(id);
    if (entry?.handler === undefined) return;
    this.#inFlight.delete(id);
    notify(entry.handler);
    // The map's old hash tables refer to a deleted entry until the next full garbage collection. Clearing the handler
    // stops them from keeping the whole batch in memory.
    entry.handler = undefined;
    if (this.#state === "retired") this.retire();
    this.channel.release();
  }

  #end(error: LeaseholdError, isSilence: boolean): void {
    this.#state = "ended";
    clearInterval(this.#ticker);
    this.#grpc?.cancel();
    for (const id of this.#inFlight.keys()) {
      this.#settle(id, (handler) => handler.onError(this.channel.retireAfter(error), isSilence));
    }
  }
}

const PIPELINE = TaskService.method.pipeline;
const PROBE = encode(PipelineRequestSchema, {});
const CANCEL: StreamCall = { case: "cancel", value: {} };

/** A succession of streams for one kind of call, so that the other kinds do not wait behind it. */
export class Lane {
  readonly #trustMs: number;
  #stream: Stream | undefined;

  constructor(trustMs: number) {
    this.#trustMs = trustMs;
  }

  /** Returns the stream for a request of at most `bytes`. */
  streamFor(channel: Channel, bytes = 0): Stream {
    if (this.#stream?.channel === channel && this.#stream.takes(bytes)) return this.#stream;
    this.#stream?.retire();
    this.#stream = new Stream(channel, this.#trustMs);
    return this.#stream;
  }

  /** Watches the server during a call outside the streams, until the returned function is called. */
  watch(channel: Channel, onSilence: (error: LeaseholdError) => void): () => void {
    let stop = this.streamFor(channel).watch((error, isSilence) => {
      if (isSilence) onSilence(error);
      else stop = this.watch(channel, onSilence);
    });
    return () => stop();
  }
}
