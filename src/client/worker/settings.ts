import * as is from "../arguments.js";
import type { StopOptions, WorkBatchesOptions, WorkOptions } from "./types.js";

// Elsewhere the client leaves limits to the server. A worker checks them when it starts, because it polls in the
// background, where the server's error could not be thrown to the user.

export const MOST_TASKS_PER_LEASE = 1000;
export const LONGEST_LEASE_SECONDS = 7 * 24 * 3600;
/** A shorter lease would often run out before its task has reached the worker, so the worker asks for at least this. */
const SHORTEST_LEASE_SECONDS = 0.1;
const LONGEST_TAG_BYTES = 500;

export interface Backoff {
  readonly minSeconds: number;
  readonly maxSeconds: number;
}

const DEFAULT_BACKOFF: Backoff = { minSeconds: 0.1, maxSeconds: 3600 };

export interface WorkSettings
  extends Required<Pick<WorkOptions, "concurrency" | "leaseSeconds" | "tag" | "lookAhead">>,
    Pick<WorkOptions, "handlerTimeoutSeconds" | "onError"> {
  /** If `undefined`, the server decides how long a failed task waits. */
  readonly backoff: Backoff | undefined;
  /** The largest batch. If `undefined`, the handler takes tasks one by one, whatever their tags. */
  readonly batchSize: number | undefined;
}

function atMost(most: number, check: is.Check): is.Check {
  return (value, name) => {
    check(value, name);
    if ((value as number) > most) throw is.wrongArgument(name, `at most ${most}`, value);
  };
}

const WORK_OPTIONS: is.Shape<WorkOptions> = {
  concurrency: is.wholeNumber(1),
  leaseSeconds: atMost(LONGEST_LEASE_SECONDS, is.positiveAmount),
  tag: is.must(
    `a string of at most ${LONGEST_TAG_BYTES} bytes`,
    (value) => typeof value === "string" && Buffer.byteLength(value) <= LONGEST_TAG_BYTES,
  ),
  minBackoffSeconds: atMost(LONGEST_LEASE_SECONDS, is.amount),
  maxBackoffSeconds: atMost(LONGEST_LEASE_SECONDS, is.amount),
  handlerTimeoutSeconds: atMost(LONGEST_LEASE_SECONDS, is.positiveAmount),
  lookAhead: is.flag,
  onError: is.callback,
};

const workOptions = is.shaped(WORK_OPTIONS);
const batchOptions = is.shaped<WorkBatchesOptions>({
  ...WORK_OPTIONS,
  maxTasks: atMost(MOST_TASKS_PER_LEASE, is.wholeNumber(1)),
});

export const stopOptions = is.shaped<StopOptions>({ graceSeconds: atMost(LONGEST_LEASE_SECONDS, is.amount) });

export function workSettings(options: WorkOptions): WorkSettings {
  workOptions(options, "options");
  return withDefaults(options, undefined);
}

export function batchSettings(options: WorkBatchesOptions): WorkSettings {
  batchOptions(options, "options");
  return withDefaults(options, options.maxTasks ?? 100);
}

function withDefaults(options: WorkOptions, batchSize: number | undefined): WorkSettings {
  const { concurrency = 1, tag = "", lookAhead = true, handlerTimeoutSeconds, onError } = options;
  const leaseSeconds = Math.max(options.leaseSeconds ?? 60, SHORTEST_LEASE_SECONDS);
  const backoff = backoffOf(options);
  return { concurrency, leaseSeconds, tag, lookAhead, backoff, handlerTimeoutSeconds, onError, batchSize };
}

function backoffOf(options: WorkOptions): Backoff | undefined {
  if (options.minBackoffSeconds === undefined && options.maxBackoffSeconds === undefined) return undefined;
  const {
    maxBackoffSeconds = Math.max(DEFAULT_BACKOFF.maxSeconds, options.minBackoffSeconds ?? 0),
    minBackoffSeconds = Math.min(DEFAULT_BACKOFF.minSeconds, maxBackoffSeconds),
  } = options;
  if (minBackoffSeconds > maxBackoffSeconds) {
    throw is.wrongArgument("options.minBackoffSeconds", "at most options.maxBackoffSeconds", minBackoffSeconds);
  }
  return { minSeconds: minBackoffSeconds, maxSeconds: maxBackoffSeconds };
}
