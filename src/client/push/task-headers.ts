import * as is from "../arguments.js";
import { headerOf, type PushRequest } from "./request.js";

/** What the server says about one attempt at a push task. */
export interface TaskHeaders {
  readonly queue: string;
  readonly name: string;
  /** Empty if the task has none. */
  readonly namespace: string;
  /** Earlier attempts: 0 at first. */
  readonly retryCount: number;
  /** Earlier attempts that got an HTTP answer. For an HTTP task of Cloud Tasks, one that was not a 5xx. */
  readonly executionCount: number;
  /** When this attempt was due. */
  readonly eta: Date;
  /** On a retry, the last attempt's status: 0 if it had no answer, but 504 if an HTTP task timed out. */
  readonly previousResponse: number | undefined;
  /** On a retry, `App Error` or `Instance Unavailable`. */
  readonly retryReason: string | undefined;
}

const COUNT = /^\d{1,15}$/;
const EPOCH_SECONDS = /^-?\d{1,12}(\.\d+)?$/;

const httpRequest = is.must("a request of node:http or a Fetch Request", (value) => {
  const headers = (value as Partial<PushRequest> | undefined)?.headers;
  return typeof headers === "object" && headers !== null;
});

/** `undefined` unless the request has a task's headers, well formed. Only `verifyTaskHeaders` proves who sent it. */
export function readTaskHeaders(request: PushRequest): TaskHeaders | undefined {
  httpRequest(request, "request");
  const prefix = headerOf(request, "x-cloudtasks-taskname") === undefined ? "x-appengine-" : "x-cloudtasks-";
  const text = (name: string): string | undefined => headerOf(request, prefix + name);
  const number = (name: string, form: RegExp): number | undefined => {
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
  return {
    queue,
    name,
    namespace: text("current-namespace") ?? "",
    retryCount,
    executionCount,
    eta: new Date(Math.round(eta * 1000)),
    previousResponse: number("taskpreviousresponse", COUNT),
    retryReason: text("taskretryreason"),
  };
}
