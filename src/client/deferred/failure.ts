import { inspect } from "node:util";
import { status } from "@grpc/grpc-js";
import { isOfClass, LeaseholdError, orElse } from "../error.js";
import { isError, messageOf } from "../thrown.js";

/** The status of a failure that no retry could fix. Its response tells the server to fail the task for good. */
const PERMANENT = 422;

const STATUS_BY_REASON = {
  NOT_A_TASK: { http: 403, code: status.PERMISSION_DENIED },
  WRONG_SECRET: { http: 403, code: status.PERMISSION_DENIED },
  NOT_SIGNED: { http: 403, code: status.PERMISSION_DENIED },
  NOT_CONFIRMED: { http: 403, code: status.PERMISSION_DENIED },
  TOKEN_REFUSED: { http: 503, code: status.UNAUTHENTICATED },
  SERVER_UNAVAILABLE: { http: 503, code: status.UNAVAILABLE },
  KEYS_UNAVAILABLE: { http: 503, code: status.UNAVAILABLE },
  TASK_TOO_LARGE: { http: 413, code: status.INVALID_ARGUMENT },
  BODY_LOST: { http: 500, code: status.DATA_LOSS },
  UNREADABLE_PAYLOAD: { http: PERMANENT, code: status.INVALID_ARGUMENT },
  // These two are retried, because in a rolling deploy the next attempt may reach newer code.
  UNKNOWN_FORMAT: { http: 501, code: status.UNIMPLEMENTED },
  UNKNOWN_FUNCTION: { http: 501, code: status.UNIMPLEMENTED },
  FUNCTION_FAILED: { http: 500, code: status.UNKNOWN },
  PERMANENT_FAILURE: { http: PERMANENT, code: status.ABORTED },
} as const;

/** The error for a request whose function could not be run, or threw. */
export class Failure extends LeaseholdError {
  readonly httpStatus: number;

  constructor(reason: keyof typeof STATUS_BY_REASON, detail: string, cause?: unknown) {
    super(`${reason}: ${detail}`, { reason, code: STATUS_BY_REASON[reason].code, cause });
    this.httpStatus = STATUS_BY_REASON[reason].http;
  }

  get isPermanent(): boolean {
    return this.httpStatus === PERMANENT;
  }
}

/** The server keeps only the first 200 bytes of a response, so a longer text would be sent for nothing. */
const LONGEST_EXPLANATION = 200;

/** Says why an attempt failed, with what its function threw. Only an authenticated sender may be told this. */
export function explain({ reason, message, cause }: Failure): string {
  const text =
    reason === "FUNCTION_FAILED" || reason === "PERMANENT_FAILURE" ? `${message} ${describeThrown(cause)}` : message;
  return text.slice(0, LONGEST_EXPLANATION);
}

function describeThrown(thrown: unknown): string {
  if (isOfClass(thrown, "AggregateError")) return messageOf(thrown);
  return orElse("a value that cannot be shown", () => (isError(thrown) ? String(thrown) : inspect(thrown)));
}

const LONGEST_QUOTE = 120;

/** Formats a name from a request for a message: quoted, shortened, and escaped to printable ASCII. */
export function quoteName(name: string): string {
  const shown = name.length > LONGEST_QUOTE ? `${name.slice(0, LONGEST_QUOTE)}...` : name;
  return JSON.stringify(shown).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
