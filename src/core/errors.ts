/** The gRPC status codes that Leasehold responds with. */
export const Code = {
  CANCELLED: 1,
  UNKNOWN: 2,
  INVALID_ARGUMENT: 3,
  DEADLINE_EXCEEDED: 4,
  NOT_FOUND: 5,
  ALREADY_EXISTS: 6,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  FAILED_PRECONDITION: 9,
  ABORTED: 10,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  UNAUTHENTICATED: 16,
} as const;

export const CODE_OF_REASON = {
  UNKNOWN_QUEUE: Code.NOT_FOUND,
  UNKNOWN_TASK: Code.NOT_FOUND,
  UNKNOWN_WORKFLOW: Code.NOT_FOUND,
  UNKNOWN_SCHEDULE: Code.NOT_FOUND,
  WORKFLOW_ALREADY_EXISTS: Code.ALREADY_EXISTS,
  TASK_ALREADY_EXISTS: Code.ALREADY_EXISTS,
  QUEUE_ALREADY_EXISTS: Code.ALREADY_EXISTS,
  TOMBSTONED_TASK: Code.ALREADY_EXISTS,
  INVALID_QUEUE_MODE: Code.FAILED_PRECONDITION,
  TASK_LEASE_EXPIRED: Code.FAILED_PRECONDITION,
  TASK_NOT_WAITING: Code.FAILED_PRECONDITION,
  TASK_NOT_KEPT: Code.FAILED_PRECONDITION,
  WORKFLOW_FINISHED: Code.FAILED_PRECONDITION,
  TOMBSTONED_QUEUE: Code.FAILED_PRECONDITION,
  QUEUE_IN_USE: Code.FAILED_PRECONDITION,
  NO_ADDRESS: Code.FAILED_PRECONDITION,
  STORAGE_LIMIT_EXCEEDED: Code.RESOURCE_EXHAUSTED,
  QUOTA_EXCEEDED: Code.RESOURCE_EXHAUSTED,
  DISK_FULL: Code.RESOURCE_EXHAUSTED,
  OVERLOADED: Code.RESOURCE_EXHAUSTED,
  INVALID_TASK_NAME: Code.INVALID_ARGUMENT,
  INVALID_QUEUE_NAME: Code.INVALID_ARGUMENT,
  INVALID_URL: Code.INVALID_ARGUMENT,
  INVALID_ETA: Code.INVALID_ARGUMENT,
  INVALID_TAG: Code.INVALID_ARGUMENT,
  INVALID_CONFIG: Code.INVALID_ARGUMENT,
  INVALID_REQUEST: Code.INVALID_ARGUMENT,
  TASK_TOO_LARGE: Code.INVALID_ARGUMENT,
  TOO_MANY_TASKS: Code.INVALID_ARGUMENT,
  SKIPPED: Code.ABORTED,
  TRANSIENT_ERROR: Code.UNAVAILABLE,
  OUTCOME_UNKNOWN: Code.UNKNOWN,
  UNAUTHENTICATED: Code.UNAUTHENTICATED,
  PERMISSION_DENIED: Code.PERMISSION_DENIED,
  UNIMPLEMENTED: Code.UNIMPLEMENTED,
  INTERNAL: Code.INTERNAL,
} as const;

export type Reason = keyof typeof CODE_OF_REASON;

/** Why a call, or one item of a batch, was not carried out. The message starts with the reason. */
export class ServiceError extends Error {
  override readonly name = "ServiceError";
  readonly reason: Reason;
  readonly code: number;
  /** The message without its reason. */
  readonly detail: string;

  constructor(reason: Reason, detail: string, options?: ErrorOptions) {
    super(`${reason}: ${detail}`, options);
    this.reason = reason;
    this.code = CODE_OF_REASON[reason];
    this.detail = detail;
  }
}

export function serverStopping(): ServiceError {
  return new ServiceError("TRANSIENT_ERROR", "the server is stopping");
}

export function skipped(): ServiceError {
  return new ServiceError("SKIPPED", "another task of this atomic batch was refused");
}

/** The result of one item of a batch. */
export type Result<T> = T | ServiceError;

/** Runs the work for one item of a batch. A `ServiceError` is returned, not thrown, so that the other items go on. */
export function toResult<T>(work: () => T): Result<T> {
  try {
    return work();
  } catch (error) {
    if (error instanceof ServiceError) return error;
    throw error;
  }
}

export function succeeded<T>(result: Result<T>): result is T {
  return !(result instanceof ServiceError);
}

/** Applies `step` to each item that has succeeded so far. The items that have failed keep their errors. */
export function mapResults<T, U>(results: readonly Result<T>[], step: (item: T) => Result<U>): Result<U>[] {
  return results.map((result) => (succeeded(result) ? toResult(() => step(result)) : result));
}

/** Unwraps the result of a batch that has one item: returns its value, or throws its error. */
export function only<T>([result]: readonly Result<T>[]): T {
  if (result instanceof ServiceError) throw result;
  return result as T;
}

/** A problem that the operator can fix. Its message explains it fully, so it is shown without a stack trace. */
export class SetupError extends Error {
  override readonly name: string = "SetupError";
}

/** Reports a mistake in how Leasehold was invoked, such as an invalid flag or environment variable. */
export class UsageError extends SetupError {
  override readonly name = "UsageError";
}

/**
 * Does not use `instanceof`, which Node's own errors fail inside Jest's sandbox. A failure to connect to a host with
 * several addresses is an `AggregateError` with no message of its own.
 */
export function messageOf(error: unknown): string {
  const { message, errors }: Partial<AggregateError> = Object(error);
  if (typeof message !== "string") return String(error);
  return message === "" && Array.isArray(errors) ? errors.map(messageOf).join("; ") : message;
}
