import { ServiceError } from "../errors.js";
import { describeDuration } from "../time.js";
import type { RetrySettings } from "./retry.js";
import type { HttpMethod, OidcClaims } from "./task.js";

interface Param {
  readonly key: string;
  readonly value: string;
}

export type OnDuplicate = "keep" | "replace";

/** A task as its producer gave it, not yet checked. Empty and `undefined` both mean "not given". */
export interface TaskSpec extends Schedule {
  readonly name: string;
  readonly payload: Uint8Array;
  readonly params: readonly Param[];
  readonly namespace: string;
  readonly retry: Partial<RetrySettings> | undefined;
  readonly tag: string;
  readonly priority: number;
  readonly dedupKey: string;
  /** What to do if a waiting task holds `dedupKey`. The default is to keep that task. */
  readonly onDuplicate: OnDuplicate | undefined;
  readonly keepMs?: number;
  /** It is left out if it has no entries. */
  readonly metadata?: Readonly<Record<string, string>>;
  readonly method: HttpMethod | undefined;
  readonly url: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly target: string;
  readonly source: string;
  readonly dispatchDeadlineMs: number | undefined;
  /**
   * If this is set, the task is an HTTP task, which names a full URL in place of `url`, `target` and `source`. A `url`
   * of `null` means the address of the queue's target. The audience of the token defaults to the URL. `field` is what
   * the caller's API calls the URL.
   */
  readonly http?: {
    readonly field: "http_request" | "http_url";
    readonly url: string | null;
    readonly oidc?: OidcClaims;
    readonly refusesRedirects?: true;
  };
  /** The ETA in microseconds, from an API that reports it as exactly as it was given. `eta` is this, rounded up. */
  readonly etaMicros?: number;
  /** Whether the caller's API allows the method PATCH for a task that is not an HTTP task. */
  readonly allowsPatch?: boolean;
  /** Default values for a push task. A pull queue ignores them. */
  readonly pushDefaults: { readonly source: string; readonly contentType: string } | undefined;
}

/** A spec in which nothing is given. */
export const BLANK_SPEC: TaskSpec = {
  name: "",
  payload: new Uint8Array(),
  params: [],
  eta: undefined,
  countdownMs: undefined,
  namespace: "",
  retry: undefined,
  tag: "",
  priority: 0,
  dedupKey: "",
  onDuplicate: undefined,
  method: undefined,
  url: "",
  headers: {},
  target: "",
  source: "",
  dispatchDeadlineMs: undefined,
  pushDefaults: undefined,
};

export function formEncode(params: readonly Param[]): string {
  return new URLSearchParams(params.map(({ key, value }): [string, string] => [key, value])).toString();
}

/** When a caller wants a task to be due. If neither field is given, the task is due at once. */
export interface Schedule {
  readonly eta: number | undefined;
  readonly countdownMs: number | undefined;
}

/** Checks a schedule, and returns the task's ETA. A time in the past means now. */
export function etaOf({ eta, countdownMs }: Schedule, now: number, etaHorizonMs: number): number {
  if (eta !== undefined && countdownMs !== undefined) {
    throw new ServiceError("INVALID_ETA", "give eta or countdown, not both");
  }
  const requested = eta ?? now + (countdownMs ?? 0);
  if (!(requested <= now + etaHorizonMs)) {
    const field = eta === undefined ? "countdown" : "eta";
    const rule = `must be at most ${describeDuration(etaHorizonMs)} ahead, which is the server's eta_horizon`;
    throw new ServiceError("INVALID_ETA", `${field} ${rule}`);
  }
  return Math.max(requested, now);
}
