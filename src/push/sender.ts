import { hasBody } from "../core/push/push-request.js";
import type { UrlGuard } from "../core/push/url-guard.js";
import type { Clock } from "../core/runtime/clock.js";
import { Connections } from "./connections.js";
import { Exchange, type OutgoingRequest } from "./exchange.js";
import type { SendResult } from "./outcome.js";
import { isRedirect, redirectedRequest } from "./redirects.js";

const STOPPED = "the server stopped";

type OnResult = (result: SendResult) => void;

/** Sends requests over kept-alive connections, and follows the redirects of those that ask for it. */
export class Sender {
  readonly #clock: Clock;
  readonly #urlGuard: UrlGuard;
  readonly #connections: Connections;
  readonly #running = new Set<Exchange>();
  #isClosed = false;

  constructor(clock: Clock, urlGuard: UrlGuard) {
    this.#clock = clock;
    this.#urlGuard = urlGuard;
    this.#connections = new Connections(clock);
  }

  /** Sends a request, and calls `onResult` exactly once. */
  send(request: OutgoingRequest, onResult: OnResult): void {
    // A queue can override a task's method. If the body were left out, a 2xx would finish the task without its work.
    if (request.body.length > 0 && !hasBody(request.method)) {
      onResult({ response: undefined, fault: `a ${request.method} request cannot carry the task's body` });
    } else {
      this.#exchange(request, 0, onResult);
    }
  }

  /** Aborts the requests that are still running, and closes the connections. */
  close(): void {
    this.#isClosed = true;
    for (const exchange of this.#running) exchange.abort(STOPPED);
    this.#connections.destroy();
  }

  #exchange(request: OutgoingRequest, redirects: number, onResult: OnResult): void {
    const exchange = new Exchange(this.#clock, this.#connections, request, (own) => {
      const result = redirects === 0 ? own : { ...own, wasRedirected: true };
      this.#running.delete(exchange);
      const { response, fault } = result;
      const follows = request.followsRedirects && response !== undefined && isRedirect(response);
      if (!follows) return onResult(result);
      const next = fault ?? redirectedRequest(request, response, redirects, this.#urlGuard);
      if (typeof next === "string") onResult({ ...result, redirectFault: next });
      else this.#exchange(next, redirects + 1, onResult);
    });
    this.#running.add(exchange);
    request.onStart((cause) => exchange.abort(cause));
    if (this.#isClosed) exchange.abort(STOPPED);
    else exchange.send();
  }
}
