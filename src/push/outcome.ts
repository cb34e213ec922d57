import { StringDecoder } from "node:string_decoder";
import { isSuccess } from "../core/task.js";
import { printable } from "../core/text.js";
import { SECOND } from "../core/time.js";
import type { Progress } from "../engine/push/dispatch-report.js";

export interface ReceivedResponse {
  readonly status: number;
  readonly retryAfter: string | undefined;
  /** Whether the handler says that no retry could succeed. */
  readonly givesUp: boolean;
  readonly location: string | undefined;
  readonly bodyStart: Buffer;
}

export interface SendResult {
  /** It is `undefined` if no status arrived. */
  readonly response: ReceivedResponse | undefined;
  /** Why the response is missing or incomplete. It is `undefined` if the whole response arrived. */
  readonly fault: string | undefined;
  /** Why the response's redirect was not followed, for a task that follows redirects. */
  readonly redirectFault?: string;
}

/**
 * Decides from the result of a request whether its task was delivered or the attempt failed. A 2xx counts only if its
 * response is complete. An incomplete one is stored with the status 0, like no response, because the console, the APIs
 * and the next attempt's handler would all read a stored 2xx as a success. Any other status counts as it is.
 */
export function progressAfter(result: SendResult, startedAt: number, now: number): Progress {
  const { response, fault, redirectFault } = result;
  const tookMs = Math.max(0, now - startedAt);
  const unanswered = { kind: "failed", tookMs, status: 0, retryAfterMs: 0, permanent: false } as const;
  if (response === undefined || response.status === 0) {
    return { ...unanswered, outcome: printable(fault ?? "the response had no valid status") };
  }
  const { status, retryAfter = "", givesUp, bodyStart } = response;
  if (isSuccess(status)) {
    if (fault === undefined) return { kind: "delivered", tookMs, status };
    return { ...unanswered, outcome: `${printable(fault)} (HTTP ${status} had begun, but did not end)` };
  }
  // Unlike `toString`, the decoder leaves out a last character that was cut in two.
  const bodyText = new StringDecoder().write(bodyStart).replace(/\s+/g, " ").trim();
  const cause = printable(redirectFault === undefined ? bodyText : `the redirect was not followed: ${redirectFault}`);
  const honorsRetryAfter = status === 429 || status === 503;
  return {
    kind: "failed",
    tookMs,
    status,
    outcome: `HTTP ${status}${cause && `: ${cause}`}`,
    retryAfterMs: honorsRetryAfter ? retryAfterMs(retryAfter, now) : 0,
    permanent: givesUp,
  };
}

/** Parses a `Retry-After` header, which holds either a number of seconds or a date. Returns 0 if it is invalid. */
function retryAfterMs(header: string, now: number): number {
  const ms = /^\d+$/.test(header) ? Number(header) * SECOND : Date.parse(header) - now;
  return Number.isNaN(ms) ? 0 : ms;
}
