import { status } from "@grpc/grpc-js";

/** The reasons that the client gives by itself, with their gRPC codes. */
const OWN_CODES = {
  INVALID_REQUEST: status.INVALID_ARGUMENT,
  TASK_TOO_LARGE: status.INVALID_ARGUMENT,
  CANCELLED: status.CANCELLED,
  DEADLINE_EXCEEDED: status.DEADLINE_EXCEEDED,
  TRANSIENT_ERROR: status.UNAVAILABLE,
  OUTCOME_UNKNOWN: status.UNKNOWN,
} as const;

export interface LeaseholdErrorDetails {
  readonly reason: string;
  readonly code: number;
  readonly cause?: unknown;
  readonly results?: readonly unknown[];
}

/** Every failure of the client. The message starts with the reason. */
export class LeaseholdError extends Error {
  override readonly name = "LeaseholdError";
  /** Such as `TASK_ALREADY_EXISTS`. */
  readonly reason: string;
  /** The gRPC status code. */
  readonly code: number;
  /** Only from a call on many tasks: for each of them, in order, its result or its own `LeaseholdError`. */
  readonly results: readonly unknown[] | undefined;

  constructor(message: string, { reason, code, cause, results }: LeaseholdErrorDetails) {
    super(message, { cause });
    this.reason = reason;
    this.code = code;
    this.results = results;
  }
}

export function clientError(reason: keyof typeof OWN_CODES, detail: string, cause?: unknown): LeaseholdError {
  return new LeaseholdError(`${reason}: ${detail}`, { reason, code: OWN_CODES[reason], cause });
}

export function itemError({
  message,
  reason,
  code,
}: {
  message: string;
  reason: string;
  code: number;
}): LeaseholdError {
  return new LeaseholdError(message, { reason, code });
}

/** The codes with which gRPC itself reports a call that broke off. */
const BROKEN_LINK: readonly number[] = [status.UNAVAILABLE, status.INTERNAL, status.CANCELLED, status.UNKNOWN];

/** What a call's final status says. The server's messages start with their reason; others come from gRPC. */
export function statusError(ended: { code: number; details: string }, address: string): LeaseholdError {
  const { code, details } = ended;
  const given = /^([A-Z_]+): /.exec(details)?.[1];
  if (given !== undefined) return new LeaseholdError(details, { reason: given, code, cause: ended });
  if (BROKEN_LINK.includes(code) || (code === status.RESOURCE_EXHAUSTED && !details.includes("larger than max"))) {
    return clientError("OUTCOME_UNKNOWN", `the connection to ${address} broke during the call: ${details}`, ended);
  }
  const reason = status[code] ?? "UNKNOWN";
  return new LeaseholdError(`${reason}: ${details} (from ${address})`, { reason, code, cause: ended });
}

export function hasReason(error: unknown, ...reasons: readonly string[]): error is LeaseholdError {
  return error instanceof LeaseholdError && reasons.includes(error.reason);
}

/** The result of a batch of one, as a single call gives it: returned or thrown. */
export function resultOrThrow<T>([result]: readonly (T | LeaseholdError)[]): T {
  if (result instanceof LeaseholdError) throw result;
  return result as T;
}

/** If any item failed, throws the failure that matters, with all the results on it. */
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
