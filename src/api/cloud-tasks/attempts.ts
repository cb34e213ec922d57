import { Code } from "../../core/errors.js";
import { type Attempt, isHttpTask, missedDeadline, type TaskSummary } from "../../core/tasks/task.js";
import { nameOfCode } from "../error-info.js";
import { type WireTime, wireTime } from "../time.js";

interface AttemptMessage {
  scheduleTime?: WireTime;
  dispatchTime?: WireTime;
  responseTime?: WireTime;
  responseStatus?: { code: number; message: string };
}

export interface Attempts {
  readonly dispatchCount: number;
  readonly responseCount: number;
  readonly firstAttempt: AttemptMessage | undefined;
  readonly lastAttempt: AttemptMessage | undefined;
}

/** Maps an HTTP status to a gRPC code. This is the reverse of the mapping in google/rpc/code.proto. */
const CODE_OF_STATUS: Readonly<Record<number, number>> = {
  400: Code.INVALID_ARGUMENT,
  401: Code.UNAUTHENTICATED,
  403: Code.PERMISSION_DENIED,
  404: Code.NOT_FOUND,
  409: Code.ABORTED,
  429: Code.RESOURCE_EXHAUSTED,
  499: Code.CANCELLED,
  501: Code.UNIMPLEMENTED,
  503: Code.UNAVAILABLE,
  504: Code.DEADLINE_EXCEEDED,
};

/**
 * Returns a task's attempts as Cloud Tasks reports them. The engine counts a push request when it ends, but Cloud Tasks
 * counts it when it starts, so a running request adds one.
 */
export function attemptsOf({ request, stage, attempts, history }: TaskSummary, scheduleTime: WireTime): Attempts {
  const isRunning = request !== null && stage === "leased";
  const firstSent = wireTime(history?.firstStarted);
  const ended = request !== null && history !== null ? endedAttempt(history.last) : undefined;
  return {
    dispatchCount: attempts + Number(isRunning),
    responseCount: (request && isHttpTask(request) ? history?.answeredBelow500 : history?.answered) ?? 0,
    firstAttempt: firstSent && { dispatchTime: firstSent },
    lastAttempt: isRunning ? { scheduleTime } : ended,
  };
}

function endedAttempt(attempt: Attempt): AttemptMessage {
  const status = missedDeadline(attempt) ? 504 : attempt.status;
  const code = CODE_OF_STATUS[status] ?? codeOfClass(status);
  return {
    dispatchTime: wireTime(attempt.started),
    responseTime: wireTime(attempt.ended),
    responseStatus: { code, message: `${nameOfCode(code)}(${code}): HTTP status code ${status}` },
  };
}

function codeOfClass(status: number): number {
  if (status >= 500) return Code.INTERNAL;
  return status >= 400 ? Code.FAILED_PRECONDITION : Code.UNKNOWN;
}
