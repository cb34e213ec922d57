import { clientError, type LeaseholdError } from "../error.js";
import { MS_PER_SECOND } from "../time.js";
import type { CallOptions } from "../types.js";
import { jitteredBackoffMs } from "./backoff.js";
import type { Connection } from "./connection.js";

const RETRY = { firstMs: 50, maxMs: 2000 } as const;

/** Node fires any longer timer after 1 ms. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** What all the calls of one client share. */
export interface CallScope {
  readonly connection: Connection;
  readonly timeoutSeconds: number;
  readonly open: Set<Call<never>>;
  closing: boolean;
  onNoneOpen?: () => void;
}

export interface CallRules {
  /** Whether it may be sent again when nobody knows if it was carried out. */
  readonly repeatable: boolean;
  /** How long the server may hold it on purpose. */
  readonly waitSeconds?: number;
}

export const REPEATABLE: CallRules = { repeatable: true };
export const NOT_REPEATABLE: CallRules = { repeatable: false };

/** One call of the user's, from start to finish: its deadline, its signal, and what is known of its attempts. */
export class Call<Result> {
  /** Whether the server may hold it on purpose. */
  readonly waits: boolean;
  done = false;
  /** Whether an earlier attempt may have been carried out. */
  repeated = false;
  /** Withdraws the present attempt, when the call ends without its answer. */
  onAbandon: (() => void) | undefined;
  readonly #scope: CallScope;
  readonly #repeatable: boolean;
  readonly #signal: AbortSignal | undefined;
  readonly #timer: NodeJS.Timeout;
  #resolve: ((result: Result) => void) | undefined;
  #reject: ((error: LeaseholdError) => void) | undefined;
  #sentTo: string | undefined;
  #lastError: LeaseholdError | undefined;
  #failures = 0;

  /** Makes a call, hands it to `start`, and resolves with its result. */
  static run<Result>(
    scope: CallScope,
    rules: CallRules,
    options: CallOptions,
    start: (call: Call<Result>) => void,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      const call = new Call<Result>(scope, rules, options);
      call.#resolve = resolve;
      call.#reject = reject;
      if (options.signal?.aborted) call.aborted();
      else start(call);
    });
  }

  private constructor(scope: CallScope, rules: CallRules, options: CallOptions) {
    this.#scope = scope;
    this.#repeatable = rules.repeatable;
    this.waits = Boolean(rules.waitSeconds);
    this.#signal = options.signal;
    const seconds = (options.timeoutSeconds ?? scope.timeoutSeconds) + (rules.waitSeconds ?? 0);
    const timeoutMs = Math.min(seconds * MS_PER_SECOND, LONGEST_TIMER_MS);
    this.#timer = setTimeout(() => this.abandon(this.#timeoutError(seconds)), timeoutMs);
    scope.open.add(this);
    if (this.#signal !== undefined) listen(this.#signal, this);
  }

  aborted(): void {
    this.abandon(clientError("CANCELLED", "the call was aborted", this.#signal?.reason));
  }

  sending(address: string): void {
    this.#sentTo = address;
  }

  resolve(result: Result): void {
    this.#resolve?.(result);
    this.#finish();
  }

  reject(error: LeaseholdError): void {
    this.#reject?.(error);
    this.#finish();
  }

  abandon(error: LeaseholdError): void {
    if (this.done) return;
    const withdraw = this.onAbandon;
    this.reject(error);
    withdraw?.();
  }

  /** An attempt failed. Says how long to wait before the next one, or ends the call if there must be none. */
  failed(error: LeaseholdError): number | undefined {
    const unknown = error.reason === "OUTCOME_UNKNOWN";
    const isSafe = error.reason === "TRANSIENT_ERROR" || (unknown && this.#repeatable);
    this.#sentTo = undefined;
    this.onAbandon = undefined;
    if (!this.repeated || !isSafe) this.#lastError = error;
    this.repeated ||= unknown;
    if (isSafe && !this.#scope.closing) return jitteredBackoffMs(++this.#failures, RETRY.firstMs, RETRY.maxMs);
    this.reject(this.#lastError ?? error);
    return undefined;
  }

  /** Ends a call for which no server could be reached. */
  unreachable(): void {
    this.reject(this.#unsentError("the client was closed"));
  }

  #timeoutError(seconds: number): LeaseholdError {
    if (this.#sentTo === undefined) return this.#unsentError(`${seconds} s had passed`);
    return clientError("DEADLINE_EXCEEDED", `${this.#sentTo} did not answer within ${seconds} s`);
  }

  #unsentError(before: string): LeaseholdError {
    const { addresses, lastFailure, link } = this.#scope.connection;
    const cause = this.#lastError?.message ?? (link === undefined ? lastFailure : "earlier calls filled the stream");
    const detail = `no server at ${addresses.join(", ")} took the call before ${before}${cause && `: ${cause}`}`;
    return clientError(this.repeated ? "OUTCOME_UNKNOWN" : "TRANSIENT_ERROR", detail, this.#lastError);
  }

  #finish(): void {
    if (this.done) return;
    this.done = true;
    clearTimeout(this.#timer);
    if (this.#signal !== undefined) callsOfSignal.get(this.#signal)?.delete(this);
    this.#scope.open.delete(this);
    if (this.#scope.open.size === 0) this.#scope.onNoneOpen?.();
    // A busy Set's discarded tables hold its old members until the next full collection. Emptied, a call keeps no
    // payload alive with it.
    this.#resolve = this.#reject = this.onAbandon = undefined;
  }
}

/** One listener for each signal, however many calls share it: Node warns of more than ten. */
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
