import type { IncomingHttpHeaders } from "node:http";
import { unescape as percentDecode } from "node:querystring";
import { StringDecoder } from "node:string_decoder";
import type { OriginNews } from "../core/push/origin-backoff.js";
import { lostResult } from "../core/tasks/ending.js";
import { isSuccess } from "../core/tasks/task.js";
import { printable } from "../core/text.js";
import { SECOND } from "../core/time.js";
import type { RequestStage } from "../engine/push/dispatch.js";

/** At most 4 KiB once it is encoded, as a worker's reason is. */
const LONGEST_RESULT_ERROR = 1000;

export interface ReceivedResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly bodyStart: Buffer;
}

export interface SendResult {
  /** It is `undefined` if no status arrived. */
  readonly response: ReceivedResponse | undefined;
  /** Why the response is missing or incomplete. It is `undefined` if the whole response arrived. */
  readonly fault: string | undefined;
  /** Why the response's redirect was not followed, for a task that follows redirects. */
  readonly redirectFault?: string;
  /** True if no connection could be made, or it was lost before any byte of a response. */
  readonly hadNoConnection?: boolean;
  /** True if this is the result of a request that followed a redirect. */
  readonly wasRedirected?: boolean;
}

/**
 * Returns what a request has shown of the origin that it was first sent to. One that was accepted and got no valid
 * response, such as one that missed its deadline, shows nothing.
 */
export function newsOf(origin: string, result: SendResult): OriginNews | undefined {
  const { response, hadNoConnection, wasRedirected } = result;
  if (wasRedirected) return { origin, trouble: undefined };
  if (hadNoConnection) return { origin, trouble: "no connection" };
  return response && { origin, trouble: isOverloaded(response.status) ? `HTTP ${response.status}` : undefined };
}

function isOverloaded(status: number): boolean {
  return status === 429 || status === 503;
}

/**
 * Decides from the result of a request whether its task was delivered or the attempt failed. A 2xx counts only if its
 * response is complete. An incomplete one is stored with the status 0, like no response, because the console, the APIs
 * and the next attempt's handler would all read a stored 2xx as a success. Any other status counts as it is.
 */
export function progressAfter(result: SendResult, startedAt: number, now: number): RequestStage {
  const { response, fault, redirectFault } = result;
  const tookMs = Math.max(0, now - startedAt);
  const unanswered = { kind: "failed", tookMs, status: 0, retryAfterMs: 0, permanent: false } as const;
  if (response === undefined || response.status === 0) {
    return { ...unanswered, outcome: printable(fault ?? "the response had no valid status") };
  }
  const { status, headers, bodyStart } = response;
  if (isSuccess(status)) {
    if (fault !== undefined) {
      return { ...unanswered, outcome: `${printable(fault)} (HTTP ${status} had begun, but did not end)` };
    }
    const resultError = headers["x-leasehold-result-error"];
    if (!resultError) return { kind: "delivered", tookMs, status };
    const reason = printable(percentDecode(String(resultError))).slice(0, LONGEST_RESULT_ERROR);
    return { kind: "delivered", tookMs, status, result: lostResult(Buffer.from(reason).toString()) };
  }
  // Unlike `toString`, the decoder leaves out a last character that was cut in two.
  const bodyText = new StringDecoder().write(bodyStart).replace(/\s+/g, " ").trim();
  const cause = printable(redirectFault === undefined ? bodyText : `the redirect was not followed: ${redirectFault}`);
  return {
    kind: "failed",
    tookMs,
    status,
    outcome: `HTTP ${status}${cause && `: ${cause}`}`,
    retryAfterMs: isOverloaded(status) ? retryAfterMs(headers["retry-after"] ?? "", now) : 0,
    permanent: givesUp(response),
  };
}

/** Whether the handler says that no retry could succeed. A header that was sent twice arrives as a list. */
export function givesUp({ headers }: ReceivedResponse): boolean {
  return /^true(?:\s*,\s*true)*$/i.test(String(headers["x-leasehold-permanent-failure"]));
}

/**
 * Parses a `Retry-After` header, which holds seconds or a date (RFC 9110, 10.2.3). Returns 0 if it is invalid. Many apps
 * send a fraction or a unit, and a proxy may join two headers with a comma.
 */
function retryAfterMs(header: string, now: number): number {
  const seconds = /^(\d+(?:\.\d*)?) ?(?:s|seconds?)?(?:[,;]|$)/.exec(header)?.[1];
  if (seconds !== undefined) return Math.round(Number(seconds) * SECOND);
  // `Date.parse` finds a date in almost any text, and takes one that names no zone for local time instead of GMT.
  if (!/\d:\d\d/.test(header)) return 0;
  const hasZone = /:\d\d(?:\.\d+)? ?(?:[a-z]|[+-]\d)/i.test(header);
  return Date.parse(hasZone ? header : `${header}Z`) - now || 0;
}
