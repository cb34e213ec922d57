import { create } from "@bufbuild/protobuf";
import { type EnqueueTaskRequest, EnqueueTaskRequestSchema } from "../../gen/leasehold/v1/task_service_pb.js";
import * as is from "./arguments.js";
import { resultsOrThrow } from "./error.js";
import { type SpecDefaults, specMessage } from "./task-spec.js";
import { ENQUEUE, ENQUEUE_ATOMICALLY } from "./transport/batch-calls.js";
import type { Transport } from "./transport/transport.js";
import type { EnqueueAllOptions, EnqueuedTask, TaskSpec } from "./types.js";

const enqueueAllOptions = is.shaped<EnqueueAllOptions>({ ...is.CALL_OPTIONS, atomic: is.flag });

export function enqueueRequest(
  queue: string,
  spec: TaskSpec,
  name: string,
  defaults: SpecDefaults,
): EnqueueTaskRequest {
  return create(EnqueueTaskRequestSchema, { queue, task: specMessage(spec, name, defaults) });
}

export async function enqueueAll(
  transport: Transport,
  requests: readonly EnqueueTaskRequest[],
  options: EnqueueAllOptions,
): Promise<EnqueuedTask[]> {
  enqueueAllOptions(options, "options");
  return resultsOrThrow(await transport.batch(options.atomic ? ENQUEUE_ATOMICALLY : ENQUEUE, requests, options));
}
