import { constants, type ServerHttp2Stream } from "node:http2";
import {
  type Metadata,
  ServerInterceptingCall,
  type ServerInterceptingCallInterface,
  type ServerInterceptor,
  type ServerMethodDefinition,
} from "@grpc/grpc-js";
import { EvictingBudget } from "../../backpressure/evicting-budget.js";
import { GRPC_LIMITS } from "../../backpressure/limits.js";
import type { RequestBudget } from "../../backpressure/request-budget.js";
import type { PausableStream } from "../../backpressure/stream-budget.js";
import { Code, type ServiceError, succeeded, toResult } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import type { Access } from "../access/access.js";
import { ProtocolError, statusOf } from "../error-info.js";
import { ByteReader } from "./byte-reader.js";
import { MessageReader } from "./message-reader.js";
import { standardServiceOf } from "./standard-services.js";

const READ_GATE = Symbol("read gate");

type Method = ServerMethodDefinition<unknown, unknown>;
type CallListener = Parameters<ServerInterceptingCall["start"]>[0];

/** The private fields of grpc-js's call that the gate needs. They are why package.json pins one minor version. */
interface CallInternals {
  readonly stream: ServerHttp2Stream;
  readonly incomingEncoding: string;
}

/** Sees a call before its request is read. Returns false if it has ended the call. */
export type CallCheck = (gate: ReadGate, metadata: Metadata) => boolean;

/** What the gates of all calls share. */
interface Shared {
  readonly requestBudget: RequestBudget;
  readonly checks: readonly CallCheck[];
  /** Counts the calls that the server has ended, and whose streams are still open. */
  readonly lingering: EvictingBudget;
}

/**
 * Puts a `ReadGate` on every call, which first runs the checks in order. It must be the first interceptor, as only the
 * first can reach the HTTP/2 stream.
 */
export function readGates(requestBudget: RequestBudget, checks: readonly CallCheck[]): ServerInterceptor {
  const shared = { requestBudget, checks, lingering: new EvictingBudget(GRPC_LIMITS.lingeringCalls) };
  return (method, call) => new ReadGate(method, call, shared);
}

/** Returns a call's gate. It is kept on the metadata, the only object that an interceptor and a handler both see. */
export function readGateOf({ metadata }: { readonly metadata: Metadata }): ReadGate {
  return Reflect.get(metadata, READ_GATE);
}

/**
 * Reads the requests of a gRPC call in place of grpc-js, so that they stay within the request budget. While the gate
 * does not read, HTTP/2 flow control stops the sender, so a message waits in the client's memory, not the server's.
 *
 * grpc-js reads and decompresses every message that arrives, and reports it only once all of it is in memory, which is
 * too late. The gate therefore takes the call's HTTP/2 stream over, and reads one message each time it is asked to.
 * Once the call has ended or been refused, the gate discards whatever else arrives.
 *
 * The gate has the HTTP/2 stream, so other limits act through it. The budget of a `Pipeline` stream calls `setPaused`,
 * the server's budget for unread responses calls `disconnect`, and `callLimits` calls `end`.
 */
export class ReadGate extends ServerInterceptingCall implements PausableStream {
  readonly stream: ServerHttp2Stream;
  /** The call's `grpc-encoding` header. */
  readonly encoding: string;
  readonly standardService: ReturnType<typeof standardServiceOf>;
  readonly #method: Method;
  readonly #lingering: EvictingBudget;
  readonly #input: ByteReader;
  readonly #messages: MessageReader;
  #listener: CallListener | undefined;
  #state: "idle" | "reading" | "finished" = "idle";
  #hasReadMessage = false;
  #isPaused = false;
  #onResume: (() => void) | undefined;
  #lingerTimer: NodeJS.Timeout | undefined;
  /** Ends the call when the budget refuses a message. `Pipeline` replaces it, to finish its running requests first. */
  onError = (error: ServiceError): void => this.end(error);

  constructor(method: Method, call: ServerInterceptingCallInterface, { requestBudget, checks, lingering }: Shared) {
    super(call, {
      start: (listen) =>
        listen({
          onReceiveMetadata: (metadata, next) => {
            if (checks.every((check) => check(this, metadata))) next(Object.assign(metadata, { [READ_GATE]: this }));
          },
          onCancel: () => this.#linger(),
        }),
    });
    const { stream, incomingEncoding } = call as unknown as CallInternals;
    this.stream = stream.removeAllListeners("data");
    this.encoding = incomingEncoding;
    this.standardService = standardServiceOf(method.path);
    this.#method = method;
    this.#lingering = lingering;
    this.#input = new ByteReader(stream);
    this.#messages = new MessageReader({
      input: this.#input,
      encoding: incomingEncoding,
      maxBytes: this.standardService ? GRPC_LIMITS.standardRequestBytes : LIMITS.requestBytes,
      requestBudget,
      onRefused: (error) => {
        this.#stopReading();
        this.onError(error);
      },
    });
    // If a client resets its stream with no error code, Node closes the stream only after the rest has been read.
    stream.once("aborted", () => this.#stopReading());
  }

  override start(listener: CallListener): void {
    this.#listener = listener;
    super.start(listener);
  }

  /** grpc-js calls this when it wants the next message. */
  override startRead(): void {
    if (this.#state !== "idle") return;
    this.#state = "reading";
    this.#readNext().catch((error: unknown) => {
      if (this.#state === "finished") return;
      this.#stopReading();
      const isKnown = error instanceof ProtocolError;
      const details = isKnown ? error.message : "the request could not be decoded";
      this.sendStatus({ code: isKnown ? error.code : Code.INTERNAL, details });
    });
  }

  /**
   * While paused, the gate starts no new message. Pausing the message stream that grpc-js gives to the handler would
   * not bound memory, because that stream reads 16 messages ahead, whatever their size.
   */
  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    if (!isPaused) this.#onResume?.();
  }

  /** Ends the call with `error`, even if its client neither reads nor stops sending. */
  end(error: ServiceError): void {
    this.sendStatus(statusOf(error));
    this.#linger();
  }

  /** Ends a call whose client has stopped reading its responses. */
  disconnect(): void {
    // The stream is reset, because a gRPC status would wait behind the unread responses and never be sent.
    // Clients report this HTTP/2 error code as RESOURCE_EXHAUSTED.
    this.stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
  }

  async #readNext(): Promise<void> {
    const { requestStream, requestDeserialize } = this.#method;
    const prefix = await this.#messages.readPrefix();
    if (prefix === undefined) return this.#onHalfClose();
    if (this.#hasReadMessage && !requestStream) {
      throw new ProtocolError(Code.UNIMPLEMENTED, "this method takes one request, and a second was sent");
    }
    // A pause holds only here. A message that has room is read to its end, or other calls would wait for that room.
    while (this.#isPaused) {
      await new Promise<void>((resolve) => {
        this.#onResume = resolve;
      });
    }
    if (this.#isOver()) return;
    const message = await this.#messages.readMessage(prefix);
    if (this.#isOver()) return;
    this.#state = "idle";
    this.#hasReadMessage = true;
    // A call with only one request gives it to its handler at the half-close, so that request is counted until then.
    if (requestStream) this.#messages.release();
    this.#listener?.onReceiveMessage(requestDeserialize(message));
  }

  #onHalfClose(): void {
    if (this.#isOver()) return;
    this.#stopReading();
    this.#listener?.onReceiveHalfClose();
  }

  /** The stream is checked too, because grpc-js reports a reset only some time after it has happened. */
  #isOver(): boolean {
    return this.#state === "finished" || this.stream.closed || this.stream.destroyed;
  }

  #stopReading(): void {
    if (this.#state === "finished") return;
    this.#state = "finished";
    this.#messages.close();
    this.#input.discardRest();
  }

  /**
   * Closes the stream of a call that has ended, if its client does not do so soon. Closing it at once could make a
   * client that is still sending report the failed write instead of the status.
   */
  #linger(): void {
    const { stream } = this;
    this.#stopReading();
    const isComplete = stream.readableEnded && stream.writableFinished;
    if (isComplete || stream.closed || stream.destroyed || this.#lingerTimer !== undefined) return;
    const call = { evict: () => (stream.writableFinished ? stream.close() : this.disconnect()) };
    this.#lingerTimer = setTimeout(call.evict, GRPC_LIMITS.lingerMs).unref();
    this.#lingering.hold(call, 1);
    stream.once("close", () => {
      clearTimeout(this.#lingerTimer);
      this.#lingering.release(call);
    });
  }
}

export function authorizationIn(metadata: Metadata): string | undefined {
  return metadata.get("authorization")[0]?.toString();
}

/**
 * Returns a check that refuses unauthenticated callers before their request is read. Health checks are exempt. This is
 * the only access check for reflection, because a library serves reflection and no access rule covers it.
 */
export function authentication(access: Access): CallCheck {
  return (gate, metadata) => {
    if (gate.standardService === "health") return true;
    const authorization = authorizationIn(metadata);
    const caller = toResult(() => access.authenticate(authorization));
    if (!succeeded(caller)) {
      gate.sendStatus(statusOf(caller));
      return false;
    }
    if (gate.standardService === "reflection") {
      const unwatch = access.onRevoked(authorization, (error) => gate.sendStatus(statusOf(error)));
      gate.stream.once("close", unwatch);
    }
    return true;
  };
}
