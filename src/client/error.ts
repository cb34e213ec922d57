import { status } from "@grpc/grpc-js";

/** The error reasons that the client itself can produce, with their gRPC codes. */
const CLIENT_ERROR_CODES = {
  INVALID_REQUEST: status.INVALID_ARGUMENT,
  TASK_TOO_LARGE: status.INVALID_ARGUMENT,
  INVALID_TASK_NAME: status.INVALID_ARGUMENT,
  TOO_MANY_TASKS: status.INVALID_ARGUMENT,
  INVALID_ETA: status.INVALID_ARGUMENT,
  TASK_LEASE_EXPIRED: status.FAILED_PRECONDITION,
  TASK_NOT_KEPT: status.FAILED_PRECONDITION,
  TASK_FAILED: status.ABORTED,
  TASK_CANCELLED: status.ABORTED,
  TASK_SKIPPED: status.ABORTED,
  RESULT_LOST: status.DATA_LOSS,
  CANCELLED: status.CANCELLED,
  DEADLINE_EXCEEDED: status.DEADLINE_EXCEEDED,
  TRANSIENT_ERROR: status.UNAVAILABLE,
  OUTCOME_UNKNOWN: status.UNKNOWN,
  EVENT_LOOP_BLOCKED: status.RESOURCE_EXHAUSTED,
  UNAUTHENTICATED: status.UNAUTHENTICATED,
  PERMISSION_DENIED: status.PERMISSION_DENIED,
  UNIMPLEMENTED: status.UNIMPLEMENTED,
} as const;

/** Reads from a user's value, which may have a getter that throws, or be a revoked proxy. */
export function orElse<T>(fallback: T, read: () => T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

/**
 * Whether the value is of the built-in class with this name, or of one that extends it. The class itself cannot be
 * compared, because a value may come from another realm, such as Jest's sandbox.
 */
export function isOfClass(value: unknown, name: string): boolean {
  if (typeof value !== "object" || value === null) return false;
  const prototype = orElse<object | null>(null, () => Object.getPrototypeOf(value));
  return orElse(false, () => prototype?.constructor?.name === name) || isOfClass(prototype, name);
}

/**
 * Makes `instanceof type` true for the errors of every copy of the client. They are known by a registered symbol, which
 * a minifier cannot change, and which an application's own class of the same name does not have.
 */
export function shareAcrossCopies(type: abstract new (...args: never[]) => Error, name: string): void {
  const mark = Symbol.for(`leasehold.${name}`);
  function hasInstance(this: unknown, value: unknown): boolean {
    // A subclass inherits this method, and must not claim the instances of its parent.
    if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === "object" && value !== null && orElse(false, () => mark in value);
  }
  Object.defineProperty(type.prototype, mark, { value: true });
  // The name is set because a minifier changes it.
  Object.defineProperties(type, { name: { value: name }, [Symbol.hasInstance]: { value: hasInstance } });
}

export interface LeaseholdErrorDetails {
  readonly reason: string;
  readonly code: number;
  readonly cause?: unknown;
  readonly results?: readonly unknown[];
}

/** The error class for every failure of the client. The message starts with the reason. */
export class LeaseholdError extends Error {
  override readonly name = "LeaseholdError";
  /** Identifies the kind of error, such as `TASK_ALREADY_EXISTS`. */
  readonly reason: string;
  /** The gRPC status code. */
  readonly code: number;
  /** Set only by a call on many tasks. Holds each task's result or its own `LeaseholdError`, in order. */
  readonly results: readonly unknown[] | undefined;
  /** The task that was waited for, or whose result was read. Other errors do not have this. */
  declare readonly taskName?: string;

  constructor(message: string, { reason, code, cause, results }: LeaseholdErrorDetails) {
    super(message, { cause });
    this.reason = reason;
    this.code = code;
    this.results = results;
  }
}
shareAcrossCopies(LeaseholdError, "LeaseholdError");

export function clientError(reason: keyof typeof CLIENT_ERROR_CODES, detail: string, cause?: unknown): LeaseholdError {
  return new LeaseholdError(`${reason}: ${detail}`, { reason, code: CLIENT_ERROR_CODES[reason], cause });
}

export function itemError(error: Pick<LeaseholdError, "message" | "reason" | "code">): LeaseholdError {
  return new LeaseholdError(error.message, error);
}

/** Returns a copy of the error, because calls that fail together may share the original. */
export function withTaskName(taskName: string, error: LeaseholdError): LeaseholdError {
  return Object.assign(new LeaseholdError(error.message, error), { taskName });
}

/** Returns an error's message without the reason that it starts with. */
export function detailOf({ message, reason }: LeaseholdError): string {
  return message.slice(reason.length + ": ".length);
}

export function hasReason(error: unknown, ...reasons: readonly string[]): error is LeaseholdError {
  return error instanceof LeaseholdError && reasons.includes(error.reason);
}

/** Returns the only result of a batch of one, or throws it if it is an error. */
export function resultOrThrow<T>([result]: readonly (T | LeaseholdError)[]): T {
  if (result instanceof LeaseholdError) throw result;
  return result as T;
}

/**
 * Returns the results if no item failed. Otherwise throws the first error, with all the results attached. A `SKIPPED`
 * error is passed over if possible, because it only says that another item failed.
 */
export function resultsOrThrow<T>(results: readonly (T | LeaseholdError)[]): T[] {
  const failures = results.filter((result) => result instanceof LeaseholdError);
  const first = failures.find((failure) => failure.reason !== "SKIPPED") ?? failures[0];
  if (first === undefined) return results as T[];
  const where = `item ${results.indexOf(first)}; ${failures.length} of ${results.length} failed`;
  throw new LeaseholdError(`${first.message} (${where})`, {
    reason: first.reason,
    code: first.code,
    cause: first,
    results,
  });
}
