import { TaskState } from "../../gen/leasehold/v1/task_pb.js";
import type { WaitTaskResponse } from "../../gen/leasehold/v1/task_service_pb.js";
import { clientError, detailOf, hasReason, type LeaseholdError, withTaskName } from "./error.js";
import { decodeProgress, StoredResult } from "./results.js";
import { messageOf } from "./thrown.js";
import { durationOf, MS_PER_SECOND } from "./time.js";
import type { CallRules } from "./transport/call.js";
import { OUTAGE_REASONS } from "./transport/status.js";
import type { Transport } from "./transport/transport.js";
import type { CallOptions, TaskResult, WaitOptions } from "./types.js";

/** How long the server holds one request. With the age of its stream, that stays below the minute that proxies allow. */
const POLL_SECONDS = 30;
/** How much longer the client waits for the response, before it asks again. */
const SLACK_SECONDS = 20;
/** `onProgress` gets this long even if the response came as the time ran out. */
const LEAST_SECONDS = 0.001;

/** Makes one long poll. Resolves with `undefined` if what is awaited has not happened yet. */
type Poll<T> = (rules: CallRules, options: CallOptions) => Promise<T | undefined>;

/**
 * Repeats a long poll until it gives a value, through any outage. The timeout counts from `startedAt`, on the monotonic
 * clock. `subject` is what the error for a timeout calls the thing that is awaited.
 */
export async function pollUntilEnded<T>(
  subject: string,
  { timeoutSeconds = Number.POSITIVE_INFINITY, signal }: CallOptions,
  startedAt: number,
  poll: Poll<T>,
): Promise<T> {
  let outage: LeaseholdError | undefined;
  for (;;) {
    const remaining = timeoutSeconds - (performance.now() - startedAt) / MS_PER_SECOND;
    if (remaining <= 0) {
      const detail = `${subject} was not seen to end within ${timeoutSeconds} s`;
      throw clientError("DEADLINE_EXCEEDED", outage ? `${detail}: ${detailOf(outage)}` : detail, outage);
    }
    const waitSeconds = Math.min(remaining, POLL_SECONDS);
    const rules = { repeatable: true, readOnly: true, outlastsOverload: true, waitSeconds };
    try {
      const value = await poll(rules, { timeoutSeconds: Math.min(remaining - waitSeconds, SLACK_SECONDS), signal });
      if (value !== undefined) return value;
      outage = undefined;
    } catch (error) {
      if (hasReason(error, ...OUTAGE_REASONS)) outage = error;
      else if (!hasReason(error, "DEADLINE_EXCEEDED")) throw error;
    }
  }
}

/** Resolves with a kept task's result. Every error has the task's name. */
export function waitForTask(
  transport: Transport,
  { queue, name }: { readonly queue: string; readonly name: string },
  options: WaitOptions,
  startedAt: number,
): Promise<TaskResult> {
  const { onProgress, timeoutSeconds = Number.POSITIVE_INFINITY, signal } = options;
  async function showProgress({ progress }: WaitTaskResponse): Promise<void> {
    try {
      await onProgress?.(decodeProgress(progress), progress);
    } catch (error) {
      throw clientError("CANCELLED", `onProgress threw: ${messageOf(error)}`, error);
    }
  }
  let seenProgress = onProgress && 0;
  const poll: Poll<TaskResult> = async (rules, callOptions) => {
    const request = { queue, name, seenProgress, wait: durationOf(rules.waitSeconds) };
    const response = await transport.waitTask(request, rules, callOptions);
    if (onProgress && response.progressCount !== seenProgress) {
      seenProgress = response.progressCount;
      const remaining = timeoutSeconds - (performance.now() - startedAt) / MS_PER_SECOND;
      await transport.waitFor(() => showProgress(response), Math.max(remaining, LEAST_SECONDS), signal);
    }
    return resultIfEnded(name, response);
  };
  return pollUntilEnded(`task ${name}`, options, startedAt, poll).catch((error: LeaseholdError) => {
    throw withTaskName(name, error);
  });
}

function resultIfEnded(name: string, response: WaitTaskResponse): TaskResult | undefined {
  const { state, error } = response;
  if (state === TaskState.FAILED) throw clientError("TASK_FAILED", `task ${name} failed${error && `: ${error}`}`);
  if (state === TaskState.CANCELLED) throw clientError("TASK_CANCELLED", `task ${name} was cancelled`);
  if (state === TaskState.SKIPPED) throw clientError("TASK_SKIPPED", `task ${name} was skipped: ${error}`);
  return state === TaskState.COMPLETED ? new StoredResult(name, response) : undefined;
}
