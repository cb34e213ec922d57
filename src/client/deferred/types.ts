import type { IncomingMessage, ServerResponse } from "node:http";
import type { LeaseholdError } from "../error.js";
import type { TaskHeaders } from "../push/task-headers.js";
import type { VerifyOptions } from "../push/verify.js";
import type { CallOptions, TaskSpec } from "../types.js";

/**
 * A function that can be deferred. The result type is `void` so that TypeScript does not infer it, which lets a
 * function refer to the `Deferred` object that holds it.
 */
export type DeferredFunction = (...args: never[]) => void;

export interface DeferredOptions {
  /**
   * The queue for the calls that do not name one. Without `secret` or `verify`, the handler asks the server to confirm
   * each request, and runs only the calls of its own principal, of admins and of this queue's writers.
   * Default: `default`.
   */
  readonly queue?: string;
  /**
   * A secret that is sent with every call and required in every request. If you give a list, the first secret is sent
   * and any of them is accepted.
   */
  readonly secret?: string | readonly string[];
  /** If set, every request must be signed by a server that has `sign_requests: true`. */
  readonly verify?: VerifyOptions;
  /** Called for every request whose function could not be run, or threw. Default: prints to stderr. */
  readonly onError?: (error: LeaseholdError, task: TaskHeaders | undefined) => void;
}

/** The options of a push task, except those that a deferred call sets itself. */
export type DeferredTaskOptions = Omit<TaskSpec, "payload" | "json" | "params" | "method">;

export interface DeferOptions extends DeferredTaskOptions, CallOptions {
  readonly queue?: string;
}

/** Works both as a listener for `node:http` and Express, and as the `fetch` function of a Fetch-style server. */
export interface DeferredHandler {
  (request: IncomingMessage, response: ServerResponse): Promise<void>;
  (request: Request): Promise<Response>;
}
