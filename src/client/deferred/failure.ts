import { status } from "@grpc/grpc-js";
import { LeaseholdError } from "../error.js";

/** Thrown by a deferred function whose task is not to be retried. */
export class PermanentTaskFailure extends Error {
  override readonly name: string = "PermanentTaskFailure";
}

/** Only a 2xx ends a task, so that is the answer to whatever no retry could mend. */
const ANSWERS = {
  NOT_A_TASK: { http: 403, code: status.PERMISSION_DENIED },
  WRONG_SECRET: { http: 403, code: status.PERMISSION_DENIED },
  NOT_SIGNED: { http: 403, code: status.PERMISSION_DENIED },
  KEYS_UNAVAILABLE: { http: 503, code: status.UNAVAILABLE },
  TASK_TOO_LARGE: { http: 413, code: status.INVALID_ARGUMENT },
  BODY_LOST: { http: 500, code: status.DATA_LOSS },
  UNREADABLE_PAYLOAD: { http: 200, code: status.INVALID_ARGUMENT },
  // In a rolling deploy, the next attempt may reach code that knows it.
  UNKNOWN_FORMAT: { http: 501, code: status.UNIMPLEMENTED },
  UNKNOWN_FUNCTION: { http: 501, code: status.UNIMPLEMENTED },
  FUNCTION_FAILED: { http: 500, code: status.UNKNOWN },
  PERMANENT_FAILURE: { http: 200, code: status.ABORTED },
} as const;

/** Why a request did not end in a function that returned. */
export class Failure extends LeaseholdError {
  readonly httpStatus: number;

  constructor(reason: keyof typeof ANSWERS, detail: string, cause?: unknown) {
    super(`${reason}: ${detail}`, { reason, code: ANSWERS[reason].code, cause });
    this.httpStatus = ANSWERS[reason].http;
  }
}

const LONGEST_QUOTE = 120;

/** A name from a request as it appears in a message: in quotes, short, and all printable ASCII. */
export function quoteName(name: string): string {
  const shown = name.length > LONGEST_QUOTE ? `${name.slice(0, LONGEST_QUOTE)}...` : name;
  return JSON.stringify(shown).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
