import { createHash } from "node:crypto";
import type { IncomingMessage } from "node:http";
import * as is from "../arguments.js";

/** An HTTP request from Node or Express, or from a Fetch-style server. */
export type PushRequest = Pick<IncomingMessage, "headers"> | Pick<Request, "headers">;

/** Does not use `instanceof`, because frameworks have their own Request classes. */
export function isFetchRequest(request: PushRequest): request is Pick<Request, "headers"> {
  return typeof request.headers.get === "function";
}

export function sha256(data: string | Uint8Array): Buffer {
  return createHash("sha256").update(data).digest();
}

export function headerOf(request: PushRequest, lowerCaseName: string): string | undefined {
  const value = isFetchRequest(request) ? request.headers.get(lowerCaseName) : request.headers[lowerCaseName];
  return value?.toString();
}

/** The information that the server sends in headers with each attempt at a push task. */
export interface TaskHeaders {
  readonly queue: string;
  readonly name: string;
  /** The task's namespace. Empty if it has none. */
  readonly namespace: string;
  /** The task's tag. It is not set if the task has none. */
  readonly tag?: string;
  /** The name of the task's workflow. It is not set if the task has none. */
  readonly workflow?: string;
  /** The task's key in its workflow, which is empty for `onFinish`. It is set only if `workflow` is. */
  readonly workflowKey?: string;
  /** The number of earlier attempts, so 0 on the first attempt. */
  readonly retryCount: number;
  /** The number of earlier attempts that got an HTTP response. For a Cloud Tasks HTTP task, a 5xx does not count. */
  readonly executionCount: number;
  /** When this attempt was due. */
  readonly eta: Date;
  /**
   * On a retry, the HTTP status of the previous attempt. It is 0 if there was no response, or 504 if a Cloud Tasks HTTP
   * task timed out.
   */
  readonly previousResponse: number | undefined;
  /** On a retry, why the previous attempt failed: `App Error` or `Instance Unavailable`. Empty for an HTTP task. */
  readonly retryReason: string | undefined;
}

const FIELDS = [
  "queuename",
  "taskname",
  "current-namespace",
  "taskretrycount",
  "taskexecutioncount",
  "tasketa",
  "taskpreviousresponse",
  "taskretryreason",
] as const;
type Field = (typeof FIELDS)[number];
const TAG_HEADER = "x-leasehold-tag";
const WORKFLOW_HEADER = "x-leasehold-workflow";
const WORKFLOW_KEY_HEADER = "x-leasehold-workflow-key";

const COUNT = /^\d{1,15}$/;
const EPOCH_SECONDS = /^-?\d{1,12}(\.\d+)?$/;

const httpRequest = is.must("a request of node:http or a Fetch Request", (value) => {
  const headers = (value as Partial<PushRequest> | undefined)?.headers;
  return typeof headers === "object" && headers !== null;
});

/**
 * Reads a push request's task headers. Returns `undefined` if they are missing or malformed. This does not prove who
 * sent the request: use `verifyTaskHeaders` for that.
 */
export function readTaskHeaders(request: PushRequest): TaskHeaders | undefined {
  httpRequest(request, "request");
  const prefix = prefixOf(request);
  const text = (name: Field): string | undefined => headerOf(request, prefix + name);
  const number = (name: Field, form: RegExp): number | undefined => {
    const value = text(name) ?? "";
    return form.test(value) ? Number(value) : undefined;
  };

  const queue = text("queuename");
  const name = text("taskname");
  const retryCount = number("taskretrycount", COUNT);
  const executionCount = number("taskexecutioncount", COUNT);
  const eta = number("tasketa", EPOCH_SECONDS);
  if (!queue || !name || retryCount === undefined || executionCount === undefined || eta === undefined)
    return undefined;
  const tag = decodeTag(headerOf(request, TAG_HEADER));
  const workflow = headerOf(request, WORKFLOW_HEADER);
  // A proxy may drop the header of an empty key.
  const workflowKey = headerOf(request, WORKFLOW_KEY_HEADER) ?? "";
  if (workflowKey !== "" && !workflow) return undefined;
  return {
    queue,
    name,
    namespace: text("current-namespace") ?? "",
    ...(tag && { tag }),
    ...(workflow && { workflow, workflowKey }),
    retryCount,
    executionCount,
    eta: new Date(Math.round(eta * 1000)),
    previousResponse: number("taskpreviousresponse", COUNT),
    retryReason: text("taskretryreason"),
  };
}

/** Returns all the headers that `readTaskHeaders` relies on, as they arrived. One that is missing is empty. */
export function rawTaskHeaders(request: PushRequest): Record<string, string> {
  const names = [...FIELDS.map((field) => prefixOf(request) + field), TAG_HEADER, WORKFLOW_HEADER, WORKFLOW_KEY_HEADER];
  return Object.fromEntries(names.map((name) => [name, headerOf(request, name) ?? ""]));
}

function prefixOf(request: PushRequest): string {
  return headerOf(request, "x-cloudtasks-taskname") === undefined ? "x-appengine-" : "x-cloudtasks-";
}

/** Anyone can send a request with any header, so a tag that cannot be decoded must not throw. */
function decodeTag(header: string | undefined): string | undefined {
  try {
    return header && decodeURIComponent(header);
  } catch {
    return undefined;
  }
}
