import { randomUUID } from "node:crypto";
import { status } from "@grpc/grpc-js";
import { clientError, detailOf, type LeaseholdError } from "../error.js";
import { jitteredBackoffMs, MS_PER_SECOND } from "../time.js";
import type { CallOptions } from "../types.js";
import type { Connection } from "./connection.js";

const DEFAULT_TIMEOUT_SECONDS = 20;
const RETRY = { firstMs: 50, maxMs: 2000 } as const;

/** The longest delay that `setTimeout` supports. Node fires a timer with a longer delay after 1 ms. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A server remembers a request id for twice as long, which leaves time for the last repeat to reach it. */
const REPEAT_MINUTES = 5;

/** The codes of refusals that every attempt at a request would get. */
const LASTING_REFUSALS = [status.INVALID_ARGUMENT, status.NOT_FOUND, status.ALREADY_EXISTS];

/** The state that all the calls of one client share. */
export interface CallScope {
  readonly connection: Connection;
  /** The timeout that the user has set for the client, if any. */
  readonly timeoutSeconds: number | undefined;
  readonly open: Set<Call<never>>;
  closing: boolean;
  /** The failure that explains why calls are waiting, until any call succeeds. */
  lastError?: LeaseholdError;
  onNoneOpen?: () => void;
}

export interface CallRules {
  /** Whether the call may be sent again when it is unknown if the server carried it out. */
  readonly repeatable: boolean;
  /** Whether the server responds to a repeat with the results of the attempt that it carried out. */
  readonly hasRequestId?: boolean;
  /** Whether the call changes nothing on the server. */
  readonly readOnly?: boolean;
  /** For a long poll, how long the server may wait before it responds. */
  readonly waitSeconds?: number;
  /** Whether `OVERLOADED` is retried, as an outage is. */
  readonly outlastsOverload?: boolean;
  /** The error reason that, on a repeat of a unary call, most likely means that the earlier attempt succeeded. */
  readonly doneOnRepeat?: string;
}

export const READ_ONLY: CallRules = { repeatable: true, readOnly: true };
export const REPEATABLE: CallRules = { repeatable: true };
export const NOT_REPEATABLE: CallRules = { repeatable: false };

/** Returns the options for each of several requests. A timeout that the caller has given is for all of them together. */
export function sharedTimeout({ timeoutSeconds, signal }: CallOptions): () => CallOptions {
  const startedAt = performance.now();
  return () => {
    if (timeoutSeconds === undefined) return { signal };
    const left = timeoutSeconds - (performance.now() - startedAt) / MS_PER_SECOND;
    if (left <= 0) throw clientError("DEADLINE_EXCEEDED", `the call did not end within ${timeoutSeconds} s`);
    return { timeoutSeconds: left, signal };
  };
}

/** Ids begin with the time, so that the server appends them to its index. The rest is 48 random bits. */
export function newRequestId(): string {
  return Date.now().toString(36) + randomUUID().slice(-13);
}

/**
 * One call by the user, across all its attempts. It owns the deadline and the abort signal, and decides whether a
 * failed attempt is retried.
 *
 * A call is unsent (waiting for a connection, a batch or a retry), in flight (`sentTo` is set), or `done`. A failure
 * that is safe to retry takes it from in flight back to unsent.
 */
export class Call<Result> {
  readonly rules: CallRules;
  done = false;
  /** The address that the current attempt has gone to. */
  sentTo: string | undefined;
  /** Whether an earlier attempt may have been carried out. */
  isInDoubt = false;
  /** Withdraws the current attempt. It is called if the call ends before the response arrives. */
  onAbandon: (() => void) | undefined;
  /** When a chunk of the same list last got its results. The default timeout counts from then, unlike one that is set. */
  progress: { madeAt: number } | undefined;
  readonly #scope: CallScope;
  readonly #signal: AbortSignal | undefined;
  #timer: NodeJS.Timeout;
  #promise: { resolve(result: Result): void; reject(error: LeaseholdError): void } | undefined;
  #failures = 0;

  /** Creates a call, passes it to `start`, and resolves with the call's result. */
  static run<Result>(
    scope: CallScope,
    rules: CallRules,
    options: CallOptions,
    start: (call: Call<Result>) => void,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      const call = new Call<Result>(scope, rules, options);
      call.#promise = { resolve, reject };
      if (options.signal?.aborted) call.aborted();
      else start(call);
    });
  }

  private constructor(scope: CallScope, rules: CallRules, options: CallOptions) {
    this.#scope = scope;
    this.rules = rules;
    this.#signal = options.signal;
    const givenSeconds = options.timeoutSeconds ?? scope.timeoutSeconds;
    const seconds = (givenSeconds ?? DEFAULT_TIMEOUT_SECONDS) + (rules.waitSeconds ?? 0);
    const timeoutMs = Math.min(seconds * MS_PER_SECOND, LONGEST_TIMER_MS);
    this.#timer = setTimeout(() => this.#onTimeout(seconds, givenSeconds === undefined), timeoutMs);
    scope.open.add(this);
    if (this.#signal !== undefined) listen(this.#signal, this);
  }

  aborted(): void {
    this.abandon(clientError("CANCELLED", "the call was aborted", this.#signal?.reason));
  }

  resolve(result: Result): void {
    if (this.progress !== undefined) this.progress.madeAt = performance.now();
    this.#scope.lastError = undefined;
    this.#promise?.resolve(result);
    this.#finish();
  }

  abandon(error: LeaseholdError): void {
    const withdraw = this.onAbandon;
    this.#promise?.reject(error);
    this.#finish();
    withdraw?.();
  }

  /** Ends a call to which no server has responded, with an error that says whether it may have taken effect. */
  giveUp(before: string): void {
    const { connection, lastError } = this.#scope;
    const detail = `no server at ${connection.addresses.join(", ")} answered before ${before}`;
    const reason = this.isInDoubt ? "OUTCOME_UNKNOWN" : "TRANSIENT_ERROR";
    this.abandon(clientError(reason, lastError ? `${detail}: ${detailOf(lastError)}` : detail, lastError));
  }

  /** Gives up on a request whose id a server may soon forget. `sentAt` is when it was first sent, by the wall clock. */
  giveUpIfForgotten(sentAt: number): void {
    if (Math.abs(Date.now() - sentAt) >= REPEAT_MINUTES * 60_000) this.giveUp(`${REPEAT_MINUTES} minutes had passed`);
  }

  /**
   * Records a failed attempt and returns the delay before the next, in milliseconds. If the call must not be retried,
   * rejects it and returns `undefined`.
   */
  failed(error: LeaseholdError): number | undefined {
    if (this.done) return undefined;
    const isUnknown = error.reason === "OUTCOME_UNKNOWN";
    this.sentTo = this.onAbandon = undefined;
    this.isInDoubt ||= isUnknown;
    // The refusal of a repeat says nothing about an earlier attempt, unless the request itself is at fault.
    const canEndDoubt = this.isInDoubt && this.rules.hasRequestId && !LASTING_REFUSALS.includes(error.code);
    const isPassing =
      error.reason === "TRANSIENT_ERROR" || (error.reason === "OVERLOADED" && this.rules.outlastsOverload);
    if (!(canEndDoubt || isPassing || (isUnknown && this.rules.repeatable))) return void this.abandon(error);
    this.#scope.lastError = error;
    // A client that is closing tries only once more, which is enough to get past a connection that was already dead.
    if (this.#scope.closing && this.#failures > 0 && !canEndDoubt) return void this.giveUp("the client was closed");
    return jitteredBackoffMs(++this.#failures, RETRY.firstMs, RETRY.maxMs);
  }

  #onTimeout(seconds: number, isDefault: boolean): void {
    const madeAt = isDefault ? this.progress?.madeAt : undefined;
    const remainingMs = madeAt === undefined ? 0 : madeAt + seconds * MS_PER_SECOND - performance.now();
    if (remainingMs > 0) this.#timer = setTimeout(() => this.#onTimeout(seconds, isDefault), remainingMs);
    else if (this.sentTo === undefined || this.isInDoubt) this.giveUp(`${seconds} s had passed`);
    else this.abandon(clientError("DEADLINE_EXCEEDED", `${this.sentTo} did not answer within ${seconds} s`));
  }

  #finish(): void {
    if (this.done) return;
    const scope = this.#scope;
    this.done = true;
    clearTimeout(this.#timer);
    if (this.#signal !== undefined) callsOfSignal.get(this.#signal)?.delete(this);
    scope.open.delete(this);
    if (scope.open.size === 0) scope.onNoneOpen?.();
    // A Set that changes often leaves old hash tables behind, and they refer to removed members until the next full
    // garbage collection. Clearing the callbacks stops a finished call from keeping its payload in memory.
    this.#promise = this.onAbandon = undefined;
  }
}

/** The calls that use each signal. They share one listener, because Node warns if a signal has more than ten. */
const callsOfSignal = new WeakMap<AbortSignal, Set<Call<never>>>();

function listen(signal: AbortSignal, call: Call<never>): void {
  if (!callsOfSignal.has(signal)) {
    const calls = new Set<Call<never>>();
    callsOfSignal.set(signal, calls);
    const abortAll = (): void => {
      for (const each of calls) each.aborted();
    };
    signal.addEventListener("abort", abortAll, { once: true });
  }
  callsOfSignal.get(signal)?.add(call);
}
