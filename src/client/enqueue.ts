import type { EnqueueResult, EnqueueTaskRequest } from "../../gen/leasehold/v1/task_service_pb.js";
import * as is from "./arguments.js";
import { type LeaseholdError, resultsOrThrow } from "./error.js";
import { type SpecDefaults, sizeBound, specMessage } from "./task-spec.js";
import { dateOf } from "./time.js";
import { SendSpans } from "./tracing.js";
import type { BatchRpc } from "./transport/batch-rpc.js";
import { REQUEST_LIMIT_BYTES } from "./transport/stream.js";
import type { Transport } from "./transport/transport.js";
import type { EnqueueAllOptions, EnqueuedTask, TaskSpec } from "./types.js";

/** The parts of a client that are needed to send tasks. */
export interface SendContext {
  readonly transport: Transport;
  readonly defaults: SpecDefaults;
}

function enqueueRpc(atomic: boolean): BatchRpc<EnqueueTaskRequest, EnqueuedTask> {
  return {
    mergeKey: atomic ? undefined : "enqueue",
    repeatable: true,
    hasRequestId: true,
    sizeBound: ({ queue, task }) => 3 * queue.length + (task === undefined ? 0 : sizeBound(task)),
    message: (requests) => ({ case: "enqueueTasks", value: { requests, atomic } }),
    result: ({ name, eta, deduplicated }: EnqueueResult, { task }) =>
      task?.dedupKey ? { name, eta: dateOf(eta), deduplicated } : { name, eta: dateOf(eta) },
  };
}

const ENQUEUE = enqueueRpc(false);
const ENQUEUE_ATOMICALLY = enqueueRpc(true);

const enqueueAllOptions = is.shaped<EnqueueAllOptions>({ ...is.CALL_OPTIONS, atomic: is.flag });

export function enqueueRequest(
  queue: string,
  spec: TaskSpec,
  name: string,
  defaults: SpecDefaults,
): EnqueueTaskRequest {
  return {
    $typeName: "leasehold.v1.EnqueueTaskRequest",
    queue,
    task: specMessage(spec, name, defaults),
    requestId: "",
  };
}

export async function enqueueAll(
  transport: Transport,
  requests: readonly EnqueueTaskRequest[],
  options: EnqueueAllOptions,
): Promise<EnqueuedTask[]> {
  enqueueAllOptions(options, "options");
  return resultsOrThrow(await sendTasks(transport, requests, options));
}

/** The spans start here, while the caller's context is active. A batch later mixes the tasks of many callers. */
export function sendTasks(
  transport: Transport,
  requests: readonly EnqueueTaskRequest[],
  options: EnqueueAllOptions,
): Promise<(EnqueuedTask | LeaseholdError)[]> {
  const spans = SendSpans.start(requests, options.atomic ? REQUEST_LIMIT_BYTES : undefined);
  const sent = transport.batch(options.atomic ? ENQUEUE_ATOMICALLY : ENQUEUE, requests, options);
  spans?.endAfter(sent);
  return sent;
}
