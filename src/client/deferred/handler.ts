import { AsyncLocalStorage } from "node:async_hooks";
import { timingSafeEqual } from "node:crypto";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { LeaseholdError } from "../error.js";
import type { Leasehold } from "../leasehold.js";
import {
  headerOf,
  isFetchRequest,
  type PushRequest,
  readTaskHeaders,
  sha256,
  type TaskHeaders,
} from "../push/task-headers.js";
import { type VerifyOptions, verifyTaskHeaders } from "../push/verify.js";
import { type EncodedResult, encodeResult } from "../results.js";
import { PermanentTaskFailure, printError } from "../thrown.js";
import { inProcessSpan } from "../tracing.js";
import { processWide } from "../worker/process-state.js";
import { bodyOf } from "./body.js";
import { type Call, decodeCall } from "./call.js";
import { explain, Failure, quoteName } from "./failure.js";

/**
 * A function that can be deferred. The result type is `void` so that TypeScript does not infer it, which lets a
 * function refer to the `Deferred` object that holds it.
 */
export type DeferredFunction = (...args: never[]) => void;

/** Works both as a listener for `node:http` and Express, and as the `fetch` function of a Fetch-style server. */
export interface DeferredHandler {
  (request: IncomingMessage, response: ServerResponse): Promise<void>;
  (request: Request): Promise<Response>;
}

export interface Registry {
  readonly client: Leasehold;
  readonly queue: string | undefined;
  readonly functions: ReadonlyMap<string, DeferredFunction>;
  /** The accepted secrets. Empty if requests need no secret. */
  readonly secrets: readonly string[];
  readonly verify: VerifyOptions | undefined;
  readonly onError: ((error: LeaseholdError, task: TaskHeaders | undefined) => void) | undefined;
}

/**
 * The task being run. All `Deferred` objects share it, even those of another copy of the client, so a call deferred
 * through any of them inherits the namespace of the running task.
 */
export const runningTask = processWide("runningTask", new AsyncLocalStorage<TaskHeaders>());

interface HttpResponse {
  readonly status: number;
  readonly headers: Record<string, string>;
  readonly body: string | Uint8Array;
}

const PLAIN_TEXT = { "content-type": "text/plain; charset=utf-8" };
const GIVING_UP = { ...PLAIN_TEXT, "x-leasehold-permanent-failure": "true" };
const BYTES = { "content-type": "application/octet-stream" };

/** Percent-encoded, this many characters still fit in the 4 KiB that nginx has for a response's headers. */
const LONGEST_RESULT_ERROR = 300;

export function handlerOf(registry: Registry): DeferredHandler {
  async function handler(request: IncomingMessage | Request, response?: ServerResponse): Promise<Response | undefined> {
    const { status, headers, body } = await serve(request, registry);
    if (isFetchRequest(request)) return new Response(body, { status, headers });
    // A timeout in the application may have sent a response already.
    if (response?.headersSent === false) response.writeHead(status, headers).end(body);
    return undefined;
  }
  return handler as DeferredHandler;
}

async function serve(request: IncomingMessage | Request, registry: Registry): Promise<HttpResponse> {
  const { secrets, verify } = registry;
  const task = readTaskHeaders(request);
  let isAuthenticated = false;
  try {
    if (secrets.length > 0 && !hasSecret(request, secrets)) {
      throw new Failure("WRONG_SECRET", "the request does not have the shared secret");
    }
    if (task === undefined || request.method !== "POST") {
      throw new Failure("NOT_A_TASK", "the request is not a POST with a task's headers");
    }
    const body = await bodyOf(request);
    if (verify !== undefined) await checkSigned(request, body, verify);
    else if (secrets.length === 0) await askServer(request, body, registry);
    isAuthenticated = true;
    const returned = await run(decodeCall(body), task, request, registry);
    if (headerOf(request, "x-leasehold-kept") === "true") return resultResponse(encodeResult(returned));
    return { status: 200, headers: PLAIN_TEXT, body: "OK" };
  } catch (error) {
    const failure = error instanceof Failure ? error : new Failure("BODY_LOST", "the request cannot be read", error);
    void report(failure, task, registry);
    // An error may hold private data, so an unknown sender gets only the reason.
    const text = isAuthenticated ? explain(failure) : failure.reason;
    return { status: failure.httpStatus, headers: failure.isPermanent ? GIVING_UP : PLAIN_TEXT, body: text };
  }
}

function resultResponse({ result, resultError }: EncodedResult): HttpResponse {
  if (resultError === undefined) return { status: 200, headers: BYTES, body: result ?? "" };
  // The detour through UTF-8 replaces half a surrogate pair, which could not be encoded.
  const reason = encodeURIComponent(Buffer.from(resultError.slice(0, LONGEST_RESULT_ERROR)).toString());
  return { status: 200, headers: { ...BYTES, "x-leasehold-result-error": reason }, body: "" };
}

async function checkSigned(request: PushRequest, body: Uint8Array, options: VerifyOptions): Promise<void> {
  const task = await verifyTaskHeaders(request, options, body).catch((error: unknown) => {
    throw new Failure("KEYS_UNAVAILABLE", "the request's signature cannot be checked", error);
  });
  if (task === undefined) throw new Failure("NOT_SIGNED", "the request is not signed for this audience, task and body");
}

async function askServer(request: PushRequest, body: Uint8Array, { client, queue }: Registry): Promise<void> {
  await client.confirmPushRequest(request, body, { queue }).catch((error: LeaseholdError) => {
    if (error.reason === "UNAUTHENTICATED") {
      throw new Failure("TOKEN_REFUSED", "the handler's client needs a principal's token to confirm requests", error);
    }
    throw error.reason === "UNKNOWN_TASK" || error.reason === "PERMISSION_DENIED"
      ? new Failure("NOT_CONFIRMED", `the server does not confirm the request (${error.message})`)
      : new Failure("SERVER_UNAVAILABLE", "the server cannot be asked whether it sent the request", error);
  });
}

async function run(
  { name, args }: Call,
  task: TaskHeaders,
  request: PushRequest,
  { functions }: Registry,
): Promise<unknown> {
  const registered = functions.get(name);
  if (registered === undefined)
    throw new Failure("UNKNOWN_FUNCTION", `no function is registered as ${quoteName(name)}`);
  const metadata = { traceparent: headerOf(request, "traceparent"), tracestate: headerOf(request, "tracestate") };
  const incoming = { queue: task.queue, name: task.name, attempt: task.retryCount + 1, metadata };
  try {
    return await inProcessSpan([incoming], () => runningTask.run(task, () => registered(...(args as never[]))));
  } catch (error) {
    throw error instanceof PermanentTaskFailure
      ? new Failure("PERMANENT_FAILURE", `${quoteName(name)} threw`, error)
      : new Failure("FUNCTION_FAILED", `${quoteName(name)} threw`, error);
  }
}

async function report(failure: Failure, task: TaskHeaders | undefined, { onError = print }: Registry): Promise<void> {
  try {
    await onError(failure, task);
  } catch (error) {
    printError("leasehold deferred: onError failed:", error);
  }
}

function print({ message, cause }: LeaseholdError, task: TaskHeaders | undefined): void {
  const where = task ? ` (task ${quoteName(task.name)} of queue ${quoteName(task.queue)})` : "";
  printError("leasehold deferred: %s", message + where, ...(cause === undefined ? [] : [cause]));
}

export const SECRET_HEADER = "x-deferred-secret";

/** Compares digests, which all have the same length, so the time taken reveals nothing, not even a secret's length. */
function hasSecret(request: PushRequest, secrets: readonly string[]): boolean {
  const given = sha256(headerOf(request, SECRET_HEADER) ?? "");
  return secrets.filter((secret) => timingSafeEqual(sha256(secret), given)).length > 0;
}
