import { status } from "@grpc/grpc-js";
import { clientError, detailOf, LeaseholdError } from "../error.js";

/** How a gRPC call ended. */
export interface CallStatus {
  readonly code: number;
  readonly details: string;
}

/** The codes with which gRPC or a proxy reports that a call was interrupted. With `OK`, a response is missing. */
const BROKEN_CONNECTION_CODES = ["OK", "UNAVAILABLE", "INTERNAL", "CANCELLED", "UNKNOWN", "DEADLINE_EXCEEDED"];

/**
 * How grpc-js describes a call that it could not start, or that the other side refused unread, as it does when it
 * closes a connection gracefully. Only the text tells these from a connection that broke.
 */
const NEVER_STARTED = /^(Stream refused by server|Failed to start HTTP\/2 stream|No connection established)/;

/** The reasons that say that no server has answered a call, whatever the call was. */
export const OUTAGE_REASONS = ["TRANSIENT_ERROR", "OUTCOME_UNKNOWN"] as const;

export function brokenConnection(address: string, details: string, cause?: unknown): LeaseholdError {
  const reason = NEVER_STARTED.test(details) ? "TRANSIENT_ERROR" : "OUTCOME_UNKNOWN";
  return clientError(reason, `the connection to ${address} failed: ${details}`, cause);
}

/** Restates an error for a call that changes nothing, and whose outcome is therefore never in doubt. */
export function withoutEffect(error: LeaseholdError): LeaseholdError {
  return error.reason === "OUTCOME_UNKNOWN" ? clientError("TRANSIENT_ERROR", detailOf(error), error.cause) : error;
}

/**
 * Converts a call's final status to an error. A message that starts with a reason comes from the server. Any other
 * message comes from gRPC or from a proxy.
 */
export function statusError(ended: CallStatus, address: string): LeaseholdError {
  const { code, details } = ended;
  const given = /^([A-Z_]+): /.exec(details)?.[1];
  if (given !== undefined) return new LeaseholdError(details, { reason: given, code, cause: ended });

  const httpStatus = Number(/^Received HTTP status code (\d+)$/.exec(details)?.[1] ?? 200);
  if (httpStatus !== 200) {
    const [reason, hint] = meaningOf(httpStatus);
    const detail = `a proxy at ${address} responded with the HTTP status ${httpStatus}${hint && `: ${hint}`}`;
    return clientError(reason, detail, ended);
  }
  const reason = status[code] ?? "UNKNOWN";
  const isOutOfMemory = reason === "RESOURCE_EXHAUSTED" && !details.includes("larger than max");
  if (BROKEN_CONNECTION_CODES.includes(reason) || isOutOfMemory) return brokenConnection(address, details, ended);
  return new LeaseholdError(`${reason}: ${details} (from ${address})`, { reason, code, cause: ended });
}

/**
 * Returns the reason and a hint for a proxy's error page. Most statuses say that the proxy refused the request. 408 and
 * those from 500 on leave that open, because a proxy also sends them after the server has read it.
 */
function meaningOf(httpStatus: number): [reason: Parameters<typeof clientError>[0], hint: string] {
  if (httpStatus >= 500) return ["OUTCOME_UNKNOWN", "it got no response from a server"];
  // To a proxy, the request body of a stream is unfinished even after it has passed a whole request on.
  if (httpStatus === 408) return ["OUTCOME_UNKNOWN", "the call was quiet for too long"];
  if (httpStatus === 429) return ["TRANSIENT_ERROR", ""];
  if (httpStatus === 401) return ["UNAUTHENTICATED", ""];
  if (httpStatus === 403) return ["PERMISSION_DENIED", ""];
  if (httpStatus === 413) return ["TASK_TOO_LARGE", "the request is above its limit (client_max_body_size in nginx)"];
  return ["UNIMPLEMENTED", "check that it passes gRPC calls on to the server's gRPC port"];
}
