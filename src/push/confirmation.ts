import { createHash } from "node:crypto";
import { ServiceError, succeeded, toResult } from "../core/errors.js";
import { isReservedHeader } from "../core/push/reserved-headers.js";
import { type Caller, hasRole, isSameEmail } from "../core/queues/principal.js";
import type { Queue } from "../core/queues/queue.js";
import type { PushRequest, Task } from "../core/tasks/task.js";
import { checkTaskName } from "../core/tasks/task-name.js";
import { quote } from "../core/text.js";
import type { Context } from "../engine/context.js";
import { findQueues, type TaskKey } from "../engine/transaction/lookup.js";
import { attemptHeaders } from "./headers.js";

/** A request that a handler has received, and wants the server to confirm. */
export interface ReceivedRequest extends TaskKey {
  /** The task headers that the handler relies on, by their names in lower case. One that is missing is empty. */
  readonly headers: Readonly<Record<string, string>>;
  readonly bodySha256: Uint8Array;
  /** The handler's own queue. */
  readonly trustedQueue: string;
}

/**
 * Throws unless a request is the attempt that is being made at a push task, and the handler has reason to trust whoever
 * enqueued that task. It reads only stored state, so any server of a cluster can answer.
 *
 * A handler behind a proxy does not know the address by which the server reaches it, so the task's destination proves
 * nothing: its sender could have it sent to an app of its own, and pass the request on. The sender is judged instead.
 */
export async function confirmRequest({ store }: Context, received: ReceivedRequest, handler: Caller): Promise<void> {
  await store.read(async (tx) => {
    const queueNamed = await findQueues(tx, [received, { queue: received.trustedQueue }]);
    const queue = toResult(() => queueNamed(received.queue));
    if (!succeeded(queue) || !succeeded(toResult(() => checkTaskName(received.name)))) throw notBeingSent();
    const task = await tx.tasks.get({ queue, name: received.name });
    const isRunning = task?.stage === "leased" && task.due > tx.now;
    if (!isRunning || !task.request || !isAttemptAt(received, queue, task, task.request)) throw notBeingSent();
    const trusted = toResult(() => queueNamed(received.trustedQueue));
    if (isTrusted(task.request, queue, succeeded(trusted) ? trusted : undefined, handler)) return;
    const detail = `the task is from neither this principal nor a writer of queue ${quote(received.trustedQueue)}`;
    throw new ServiceError("PERMISSION_DENIED", detail);
  });
}

/** Any principal may ask, so the error does not say whether the queue or the task exists. */
function notBeingSent(): ServiceError {
  return new ServiceError("UNKNOWN_TASK", "no push task is being sent with these headers and this body");
}

function isAttemptAt(
  { headers, bodySha256 }: ReceivedRequest,
  queue: Queue,
  task: Task,
  request: PushRequest,
): boolean {
  // The task's own headers are left out, so that a caller cannot test guesses at a secret in one.
  const sent = new Map(
    Object.entries(attemptHeaders(queue, task, request))
      .filter(([name]) => isReservedHeader(name))
      .map(([name, value]) => [name.toLowerCase(), value]),
  );
  return (
    // The ETA is required, or any principal who knows a task's name could test guesses at its payload.
    Object.entries(headers).some(([name, value]) => name.endsWith("-tasketa") && value !== "") &&
    Object.entries(headers).every(([name, value]) => value === (sent.get(name) ?? "")) &&
    createHash("sha256").update(task.payload).digest().equals(bodySha256)
  );
}

/** A sender is trusted if it could have had the same request confirmed through the handler's own queue anyway. */
function isTrusted({ sender }: PushRequest, queue: Queue, trusted: Queue | undefined, handler: Caller): boolean {
  if (queue.name === trusted?.name || trusted?.settings.acl === null) return true;
  // A task with no sender was stored by version 0.2.0 or earlier, when a handler took calls from anyone.
  if (sender === undefined || sender.admin || isSameEmail(sender.email, handler.email)) return true;
  return trusted !== undefined && hasRole(sender, "writer", trusted.settings.acl);
}
