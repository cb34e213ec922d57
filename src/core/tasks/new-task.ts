import { ServiceError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { type AddressRules, hasBody, headerBytes, pushRequest } from "../push/push-request.js";
import { PRIORITY } from "../queues/flow-control.js";
import type { Caller } from "../queues/principal.js";
import { checkMode, type Queue } from "../queues/queue.js";
import { quote } from "../text.js";
import { checkRetry, checkTag, checkText, invalidRequest, pushOnlyRetryField } from "./checks.js";
import { checkKeep } from "./ending.js";
import { retrySettings } from "./retry.js";
import { type Membership, NO_TOKEN, type PushRequest, type Task, type TaskExtras, urlOfRequest } from "./task.js";
import { checkChosenName, generatedName } from "./task-name.js";
import { etaOf, formEncode, type TaskSpec } from "./task-spec.js";

/** The values that the server supplies, besides the producer's spec, to create a task. */
export interface NewTaskContext extends AddressRules {
  readonly queue: Pick<Queue, "name" | "settings">;
  readonly id: number;
  readonly now: number;
  readonly etaHorizonMs: number;
  readonly sender?: Caller;
  readonly workflow?: Membership;
}

const NAMESPACE = new RegExp(`^[A-Za-z0-9._-]{0,${LIMITS.namespaceLength}}$`);

/** The fixed number of bytes that is added to the size of every task's content. */
const TASK_OVERHEAD_BYTES = 64;

/** Checks a spec against every limit and makes the task to store. */
export function newTask(spec: TaskSpec, context: NewTaskContext): Task {
  const { queue, id, now } = context;
  const pushField = pushOnlyField(spec);
  if (pushField !== undefined) checkMode(queue, "push", pushField);
  if (spec.name !== "") checkChosenName(spec.name);
  checkTag(spec.tag);
  checkPriority(spec.priority);
  const { namespace, dedupKey } = checkedKey(spec);
  const retry = spec.retry === undefined ? null : retrySettings(spec.retry);
  if (retry !== null) checkRetry(retry);

  const { tag, priority } = spec;
  const name = spec.name || generatedName(id);
  const eta = etaOf(spec, now, context.etaHorizonMs);
  const request = queue.settings.mode === "push" ? pushRequest(spec, queue, context) : null;
  const payload = payloadOf(spec, request);
  const extras = extrasOf(spec, context);
  const size = payload.length + sizeWithoutPayload({ name, tag, dedupKey, namespace, request, extras });
  return {
    id,
    name,
    size,
    retry,
    stage: "waiting",
    due: eta,
    eta,
    token: NO_TOKEN,
    attempts: 0,
    history: null,
    startedAt: null,
    progress: null,
    tag,
    priority,
    extras,
    dedupKey,
    namespace,
    createdAt: now,
    request,
    payload,
  };
}

/** Returns the part of a task's size that is not its payload. */
export function sizeWithoutPayload(
  task: Pick<Task, "name" | "tag" | "dedupKey" | "namespace" | "request" | "extras">,
): number {
  const { name, tag, dedupKey, namespace, request, extras } = task;
  const labelBytes = name.length + Buffer.byteLength(tag) + Buffer.byteLength(dedupKey) + namespace.length;
  const workflowBytes = extras?.workflow === undefined ? 0 : extras.workflow.name.length + extras.workflow.key.length;
  return labelBytes + workflowBytes + sizeOf(request) + metadataBytes(extras?.metadata) + TASK_OVERHEAD_BYTES;
}

function extrasOf({ keepMs, metadata }: TaskSpec, { sender, workflow }: NewTaskContext): TaskExtras | null {
  const owner = sender === undefined || sender.admin ? undefined : sender.email;
  if ((workflow ?? keepMs ?? metadata ?? owner) === undefined) return null;
  checkKeep("keep", keepMs);
  if (metadata !== undefined) checkMetadata(metadata);
  return { workflow, keepMs, metadata, owner };
}

function checkMetadata(metadata: Readonly<Record<string, string>>): void {
  const [entries, bytes] = [Object.keys(metadata).length, metadataBytes(metadata)];
  if (entries > LIMITS.metadataEntries) {
    throw invalidRequest(`metadata has ${entries} entries; the limit is ${LIMITS.metadataEntries}`);
  }
  if (bytes > LIMITS.metadataBytes) {
    throw new ServiceError(
      "TASK_TOO_LARGE",
      `metadata is ${bytes} bytes; the limit is ${LIMITS.metadataBytes} (8 KiB)`,
    );
  }
}

function metadataBytes(metadata: TaskExtras["metadata"]): number {
  return metadata === undefined ? 0 : Buffer.byteLength(Object.entries(metadata).flat().join(""));
}

/** Checks the two fields that decide whether a task is a duplicate, and returns them. */
export function checkedKey({ namespace, dedupKey }: TaskSpec): Pick<Task, "namespace" | "dedupKey"> {
  checkNamespace(namespace);
  checkText("dedup_key", dedupKey, LIMITS.dedupKeyBytes);
  return { namespace, dedupKey };
}

function pushOnlyField(spec: TaskSpec): string | undefined {
  if (spec.http !== undefined) return spec.http.field;
  if (spec.method !== undefined) return "method";
  if (spec.url !== "") return "url";
  if (Object.keys(spec.headers).length > 0) return "headers";
  if (spec.target !== "") return "target";
  if (spec.source !== "") return "source";
  if (spec.dispatchDeadlineMs !== undefined) return "dispatch_deadline";
  return pushOnlyRetryField(spec.retry);
}

function checkPriority(priority: number): void {
  const { lowest, highest } = PRIORITY;
  if (!(priority >= lowest && priority <= highest)) {
    throw invalidRequest(`priority is ${priority}; it must be from ${lowest} to ${highest}`);
  }
}

function checkNamespace(namespace: string): void {
  if (!NAMESPACE.test(namespace)) {
    const rule = `at most ${LIMITS.namespaceLength} letters, digits, dots, hyphens or underscores`;
    throw invalidRequest(`namespace ${quote(namespace)} must be ${rule}`);
  }
}

function payloadOf(spec: TaskSpec, request: PushRequest | null): Uint8Array {
  const isForm = spec.params.length > 0 && (request === null || hasBody(request.method));
  if (isForm && spec.payload.length > 0) throw invalidRequest("give params or a payload, not both");
  const payload = isForm ? Buffer.from(formEncode(spec.params)) : spec.payload;
  if (payload.length > LIMITS.payloadBytes) {
    const what = isForm ? "the payload that params make" : "payload";
    throw new ServiceError("TASK_TOO_LARGE", `${what} is ${payload.length} bytes; the limit is ${LIMITS.payloadBytes}`);
  }
  return payload;
}

function sizeOf(request: PushRequest | null): number {
  if (request === null) return 0;
  const { headers, oidc } = request;
  return (
    urlOfRequest(request).length + headerBytes(headers) + (oidc ? Buffer.byteLength(oidc.email + oidc.audience) : 0)
  );
}
