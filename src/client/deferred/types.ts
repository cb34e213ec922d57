import type { IncomingMessage, ServerResponse } from "node:http";
import type { LeaseholdError } from "../error.js";
import type { TaskHeaders } from "../push/task-headers.js";
import type { VerifyOptions } from "../push/verify.js";
import type { CallOptions, TaskSpec } from "../types.js";

/** `void` admits any result without looking at it, which lets the functions mention the object that holds them. */
export type DeferredFunction = (...args: never[]) => void;

export interface DeferredOptions {
  /** For calls that give none. Default: `default`. */
  readonly queue?: string;
  /** Sent with every call and demanded of every request. Of a list, the first is sent and any is accepted. */
  readonly secret?: string | readonly string[];
  /** Demands that every request is signed by a server with `sign_requests: true`. */
  readonly verify?: VerifyOptions;
  /** Told of every request that does not end in a function that returns. Default: prints to stderr. */
  readonly onError?: (error: LeaseholdError, task: TaskHeaders | undefined) => void;
}

/** The options of a push task, less those that the call itself takes up. */
export type DeferredTaskOptions = Omit<TaskSpec, "payload" | "json" | "params" | "method" | "tag">;

export interface DeferOptions extends DeferredTaskOptions, CallOptions {
  readonly queue?: string;
}

/** A listener for `node:http` and Express, and a `fetch` function for a Fetch-style server. */
export interface DeferredHandler {
  (request: IncomingMessage, response: ServerResponse): Promise<void>;
  (request: Request): Promise<Response>;
}
