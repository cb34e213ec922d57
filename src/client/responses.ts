import * as pb from "../../gen/leasehold/v1/task_pb.js";
import type * as servicePb from "../../gen/leasehold/v1/task_service_pb.js";
import * as is from "./arguments.js";
import { clientError } from "./error.js";
import { decodeProgress, type EncodedResult, encodeProgress, StoredResult, textOf } from "./results.js";
import { dateOf, optionalDateOf, secondsOf } from "./time.js";
import type * as t from "./types.js";

// Converts the server's messages about tasks to the plain values that the client returns.

class WithPayload implements t.Payload {
  readonly name: string;
  readonly payload: Uint8Array;

  constructor(name: string, payload: Uint8Array) {
    this.name = name;
    this.payload = payload;
  }

  text(): string {
    return textOf(this.payload);
  }

  json<T = unknown>(): T {
    try {
      return JSON.parse(this.text()) as T;
    } catch (error) {
      throw clientError("INVALID_REQUEST", `the payload of task ${this.name} is not JSON`, error);
    }
  }
}

/** Converts an enum's key to the client's spelling: "SCHEDULED" becomes "scheduled". */
export function lowerCaseKey<Key extends string>(enumKey: string | undefined): Key {
  return enumKey?.toLowerCase() as Key;
}

/** Takes the progress of a task that a worker has leased. */
export type ProgressListener = (task: t.Lease, progress: Uint8Array) => void;

export class LeasedTask extends WithPayload implements t.LeasedTask {
  readonly queue: string;
  readonly tag: string;
  readonly priority: number;
  readonly namespace: string;
  readonly attempt: number;
  readonly leaseToken: string;
  readonly leaseExpires: Date;
  readonly runAlone: boolean;
  readonly isLastAttempt: boolean;
  readonly isKept: boolean;
  readonly metadata: Readonly<Record<string, string>>;
  readonly progress: unknown;
  readonly progressBytes: Uint8Array;
  readonly workflow: t.Workflow;
  readonly workflowKey: string;
  readonly #onProgress: ProgressListener | undefined;

  constructor(
    queue: string,
    task: pb.LeasedTask,
    workflow: t.Workflow | undefined,
    onProgress: ProgressListener | undefined,
  ) {
    super(task.name, task.payload);
    this.queue = queue;
    this.tag = task.tag;
    this.priority = task.priority;
    this.namespace = task.namespace;
    this.attempt = task.attempt;
    this.leaseToken = task.leaseToken;
    this.leaseExpires = dateOf(task.leaseExpires);
    this.runAlone = task.runAlone;
    this.isLastAttempt = task.isLastAttempt;
    this.isKept = task.isKept;
    this.metadata = task.metadata;
    this.progress = decodeProgress(task.progress);
    this.progressBytes = task.progress;
    this.workflow = workflow as t.Workflow;
    this.workflowKey = task.workflowKey;
    this.#onProgress = onProgress;
  }

  async results(options: t.CallOptions = {}): Promise<Map<string, t.WorkflowResult>> {
    is.callOptions(options, "options");
    return this.workflow?.results({ before: this.workflowKey, ...options }) ?? new Map();
  }

  setProgress(progress: unknown): void {
    if (this.#onProgress === undefined) {
      throw clientError("INVALID_REQUEST", "setProgress is for a worker's handler; give the progress to modifyLease");
    }
    this.#onProgress(this, encodeProgress(progress));
  }
}

/** The result is read through a getter, so that a task whose result was lost can still be copied and printed. */
class WithResult extends WithPayload {
  readonly #stored: Required<EncodedResult>;

  constructor({ name, spec, result, resultError }: pb.Task) {
    super(name, (spec as pb.TaskSpec).payload);
    this.#stored = { result, resultError };
  }

  get result(): Uint8Array {
    return new StoredResult(this.name, this.#stored).result;
  }

  resultJson<T>(): T {
    return new StoredResult(this.name, this.#stored).json();
  }
}

export function summaryOf(task: pb.Task): t.TaskSummary {
  const spec = task.spec as pb.TaskSpec;
  return {
    queue: task.queue,
    name: task.name,
    state: lowerCaseKey(pb.TaskState[task.state]),
    tag: spec.tag,
    priority: spec.priority,
    dedupKey: spec.dedupKey,
    namespace: spec.namespace,
    eta: dateOf(spec.eta),
    created: dateOf(task.created),
    sizeBytes: Number(task.sizeBytes),
    attempts: task.attempts,
    lastAttempt: task.lastAttempt && attemptOf(task.lastAttempt),
    leaseExpires: optionalDateOf(task.leaseExpires),
    failedAt: optionalDateOf(task.failedAt),
    started: optionalDateOf(task.started),
    finishedAt: optionalDateOf(task.finishedAt),
    resultSize: task.resultSize,
    resultError: task.resultError,
    progress: decodeProgress(task.progress),
    progressBytes: task.progress,
    keepSeconds: secondsOf(spec.keep),
    metadata: spec.metadata,
    workflow: task.workflow,
    workflowKey: task.workflowKey,
    waitingReason: task.waitingReason,
    retry: spec.retry && retryOf(spec.retry),
    method: spec.method === pb.HttpMethod.UNSPECIFIED ? undefined : pb.HttpMethod[spec.method],
    url: spec.url,
    httpUrl: spec.httpUrl,
    headers: spec.headers,
    target: spec.target,
    source: spec.source,
    dispatchDeadlineSeconds: secondsOf(spec.dispatchDeadline),
  };
}

export function taskOf(task: pb.Task): t.Task {
  return Object.assign(new WithResult(task), summaryOf(task), { attemptHistory: task.attemptHistory.map(attemptOf) });
}

export function summaryWithPreviewOf(task: pb.Task): t.TaskSummary {
  return { ...summaryOf(task), payloadPreview: task.payloadPreview };
}

export function failResultOf({ state, eta }: servicePb.FailTaskResult): t.FailTaskResult {
  const isKnown = state !== pb.TaskState.UNSPECIFIED;
  return {
    state: isKnown ? lowerCaseKey<NonNullable<t.FailTaskResult["state"]>>(pb.TaskState[state]) : undefined,
    eta: optionalDateOf(eta),
  };
}

export function attemptOf({ started, ended, httpStatus, outcome }: pb.Attempt): t.Attempt {
  return { started: optionalDateOf(started), ended: dateOf(ended), httpStatus, outcome };
}

export function retryOf(retry: pb.RetryParameters): t.RetryParameters {
  const { taskRetryLimit, minBackoffSeconds, maxBackoffSeconds, maxDoublings } = retry;
  const taskAgeLimitSeconds = secondsOf(retry.taskAgeLimit);
  return { taskRetryLimit, taskAgeLimitSeconds, minBackoffSeconds, maxBackoffSeconds, maxDoublings };
}
