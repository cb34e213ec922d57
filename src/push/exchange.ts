import type { ClientRequest, IncomingMessage } from "node:http";
import { MIB } from "../core/limits.js";
import type { Cancel, Clock } from "../core/runtime/clock.js";
import { isSuccess, NO_RESPONSE_IN_TIME } from "../core/tasks/task.js";
import { describeDuration, SECOND } from "../core/time.js";
import type { Connections, HttpRequest } from "./connections.js";
import type { SendResult } from "./outcome.js";
import type { ResultBody } from "./result-body.js";

export interface OutgoingRequest extends HttpRequest {
  /** When the attempt began. The requests that follow redirects share its deadline. */
  readonly startedAt: number;
  readonly deadlineMs: number;
  readonly followsRedirects: boolean;
  /** Returns whether the request may be sent at this moment. If not, it has given the task back with no attempt lost. */
  checkLease(): boolean;
  /** Receives the body of a 2xx response, if that is to be the task's result. */
  readonly resultBody: ResultBody | undefined;
  /** Gets the function that breaks off the request which is now being made. */
  onStart(abort: (cause: string) => void): void;
  /** Returns why the task's sender may not have the request redirected to this URL, or `undefined` if it may. */
  redirectRefusal(to: URL): string | undefined;
}

const MOST_RESPONSE_BYTES = 32 * MIB;
const KEPT_BODY_BYTES = 200;

/**
 * A connection that was closed while idle fails within one round trip. One that fails later than this was accepted by
 * the app, whose handler may have run, so that attempt counts.
 */
const RESEND_WITHIN_MS = SECOND;

/**
 * A deadline that fires this late shows that the server was frozen. The response may have come in time, and be waiting
 * in the socket, so it gets this long to be read.
 */
const FREEZE_MS = SECOND;

const CONNECTION_CLOSED = "the connection closed";

/**
 * One request and its response. The response is read to its end even if it is not needed, because many web servers stop a
 * handler when its client hangs up, and because a handler that has sent its status can still crash.
 *
 * The exchange ends when the request has been written and the response read, when the connection closes, or when it is
 * aborted. It then calls `onResult`, exactly once.
 */
export class Exchange {
  readonly #clock: Clock;
  readonly #connections: Connections;
  readonly #outgoing: OutgoingRequest;
  readonly #connecting = new AbortController();
  #cancelDeadline: Cancel;
  #onResult: ((result: SendResult) => void) | undefined;
  #request: ClientRequest | undefined;
  #response: IncomingMessage | undefined;
  #bodyStart = Buffer.alloc(0);
  #bodyBytes = 0;
  /** The first reason that the response did not arrive whole. */
  #fault: string | undefined;
  /** Whether the request has been waiting for a connection, or has lost it before any byte of a response. */
  #hasNoConnection = false;

  constructor(
    clock: Clock,
    connections: Connections,
    outgoing: OutgoingRequest,
    onResult: (result: SendResult) => void,
  ) {
    this.#clock = clock;
    this.#connections = connections;
    this.#outgoing = outgoing;
    this.#onResult = onResult;
    const spentMs = Math.max(0, clock.now() - outgoing.startedAt);
    const leftMs = Math.max(0, outgoing.deadlineMs - spentMs);
    const dueAt = performance.now() + leftMs;
    const giveUp = (): void => this.abort(`${NO_RESPONSE_IN_TIME} of ${describeDuration(outgoing.deadlineMs)}`);
    this.#cancelDeadline = clock.after(leftMs, () => {
      if (performance.now() - dueAt < FREEZE_MS) return giveUp();
      const timer = setTimeout(giveUp, FREEZE_MS);
      this.#cancelDeadline = () => clearTimeout(timer);
    });
  }

  /** Hangs up. `cause` is reported unless the whole response has already arrived. */
  abort(cause: string): void {
    this.#noteFault(cause);
    this.#finish();
    this.#request?.destroy();
    this.#connecting.abort();
  }

  send(onFreshConnection = false): void {
    try {
      this.#request = this.#connections.prepare(this.#outgoing, this.#connecting, onFreshConnection);
      this.#follow(this.#request);
    } catch (error) {
      this.abort(describeError(error as Error));
    }
  }

  #follow(request: ClientRequest): void {
    const sentAt = this.#clock.now();
    let bytesRead = (): number => 0;
    this.#hasNoConnection = true;
    request.on("socket", (socket) => {
      this.#hasNoConnection = false;
      const before = socket.bytesRead;
      bytesRead = () => socket.bytesRead - before;
      // Every request passes here, also a redirect or a resend, after all that it could have had to wait for.
      const { body, checkLease } = this.#outgoing;
      if (checkLease()) request.end(body.length > 0 ? body : undefined);
      else this.abort("the lease may have run out");
    });
    request.on("information", () => this.#limitSize(bytesRead()));
    request.on("response", (response) => this.#read(request, response));
    request.on("error", (error) => this.#noteFault(describeError(error)));
    request.on("close", () => {
      const wasClosedWhileIdle =
        request.reusedSocket && bytesRead() === 0 && this.#clock.now() - sentAt <= RESEND_WITHIN_MS;
      if (wasClosedWhileIdle && this.#onResult !== undefined) {
        // The other idle connections may be closed too, so the request goes on a new one. That also makes it the last.
        this.#fault = undefined;
        this.send(true);
      } else {
        this.#hasNoConnection = bytesRead() === 0;
        this.#noteFault(CONNECTION_CLOSED);
        this.#finish();
      }
    });
  }

  #read(request: ClientRequest, response: IncomingMessage): void {
    this.#response = response;
    if (!request.writableFinished || mayHaveStrayBody(request, response)) request.shouldKeepAlive = false;
    response.on("data", (chunk: Buffer) => {
      const wanted = KEPT_BODY_BYTES - this.#bodyBytes;
      if (wanted > 0) this.#bodyStart = Buffer.concat([this.#bodyStart, chunk.subarray(0, wanted)]);
      this.#bodyBytes += chunk.length;
      if (isSuccess(response.statusCode ?? 0)) this.#outgoing.resultBody?.add(chunk);
      this.#limitSize(this.#bodyBytes);
    });
    response.on("end", () => {
      // An app that responds with 2xx early may still read the payload. After a refusal, the rest is of no use to it.
      if (!request.writableFinished && !isSuccess(response.statusCode ?? 0)) request.destroy();
    });
  }

  #limitSize(bytes: number): void {
    if (bytes <= MOST_RESPONSE_BYTES) return;
    // The fault is set even if the bytes that passed the limit were the response's last.
    this.#fault ??= `the response was longer than ${MOST_RESPONSE_BYTES / MIB} MiB`;
    this.abort(this.#fault);
  }

  /** Ignores what goes wrong after the end of the response, such as a reset, or bytes beyond its Content-Length. */
  #noteFault(cause: string): void {
    if (this.#response?.complete !== true) this.#fault ??= cause;
  }

  #finish(): void {
    const onResult = this.#onResult;
    this.#onResult = undefined;
    this.#cancelDeadline();
    // A freeze makes the timers of an unsent request fire, and that is no failure of its task.
    if (this.#request?.writableEnded === false) this.#outgoing.checkLease();
    const { statusCode: status = 0, headers } = this.#response ?? {};
    const response = headers && { status, headers, bodyStart: this.#bodyStart };
    onResult?.({ response, fault: this.#fault, hadNoConnection: response === undefined && this.#hasNoConnection });
  }
}

/**
 * Some apps send a body with a response that cannot have one. If the connection were reused, that body could be read as
 * the response to the next request.
 */
function mayHaveStrayBody({ method }: ClientRequest, { statusCode, headers }: IncomingMessage): boolean {
  if (method === "HEAD") return true;
  if (statusCode !== 204 && statusCode !== 304) return false;
  return "transfer-encoding" in headers || (headers["content-length"] ?? "0") !== "0";
}

function describeError({ message }: Error): string {
  return message === "socket hang up" ? CONNECTION_CLOSED : message;
}
