import {
  create,
  type DescMessage,
  type DescMethodUnary,
  fromJson,
  type MessageInitShape,
  type MessageShape,
  toJsonString,
} from "@bufbuild/protobuf";
import { CronService } from "../../gen/leasehold/v1/cron_service_pb.js";
import { QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import {
  EnqueueTaskRequestSchema,
  type EnqueueTaskResponse,
  TaskService,
} from "../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { markRefused, session } from "./page-state.js";

export const queues = QueueService.method;
export const tasks = TaskService.method;
export const workflows = WorkflowService.method;
export const schedules = ScheduleService.method;
export const cron = CronService.method;

const DEADLINE_MS = 30_000;

/** The pauses before an enqueue is sent again. After the last, the user decides whether to go on. */
const REPEAT_DELAYS_MS = [200, 1000, 2000];

/** After an error with one of these codes, the call may have been carried out. A proxy's own errors are "unknown". */
const DOUBTFUL_CODES = ["unavailable", "unknown", "deadline_exceeded", "canceled", "internal"];

/** The request id of each enqueue that has been sent but has not succeeded, by the request's JSON. */
const unconfirmedIds = new Map<string, string>();

/** Reports a failed call. The message is shown to the user. The code is a Connect error code, such as "not_found". */
class CallError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

export function hasCode(error: unknown, code: string): boolean {
  return error instanceof CallError && error.code === code;
}

interface CallOptions {
  readonly token?: string;
  readonly hasDeadline?: boolean;
}

export async function call<I extends DescMessage, O extends DescMessage>(
  method: DescMethodUnary<I, O>,
  request: MessageInitShape<I>,
  { token = session.value.token, hasDeadline = true }: CallOptions = {},
): Promise<MessageShape<O>> {
  // The URL is relative, so that a proxy can serve the console under any path.
  const response = await fetch(`${method.parent.typeName}/${method.name}`, {
    method: "POST",
    headers: { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) },
    body: toJsonString(method.input, create(method.input, request)),
    signal: hasDeadline ? AbortSignal.timeout(DEADLINE_MS) : undefined,
  }).catch(throwUnavailable);
  if (response.ok)
    return fromJson(method.output, await response.json().catch(throwUnavailable), { ignoreUnknownFields: true });
  if (response.status === 401) markRefused(token);
  throw await errorIn(response);
}

/**
 * Adds a task at most once, however often its response is lost. A request keeps its id until it succeeds, so the user
 * can also submit the same form again. An edited form is another request, and gets an id of its own.
 */
export async function enqueue(init: MessageInitShape<typeof EnqueueTaskRequestSchema>): Promise<EnqueueTaskResponse> {
  const request = create(EnqueueTaskRequestSchema, init);
  const json = toJsonString(EnqueueTaskRequestSchema, request);
  request.requestId = unconfirmedIds.get(json) ?? newRequestId();
  unconfirmedIds.set(json, request.requestId);
  for (let repeats = 0; ; repeats++) {
    try {
      const response = await call(tasks.enqueueTask, request);
      unconfirmedIds.delete(json);
      return response;
    } catch (error) {
      if (!DOUBTFUL_CODES.some((code) => hasCode(error, code))) throw error;
      if (repeats === REPEAT_DELAYS_MS.length) {
        const advice =
          "The task may have been added. If you submit it unchanged within 5 minutes, it is added only once.";
        throw new Error(`${(error as Error).message} ${advice}`);
      }
      await new Promise((resolve) => setTimeout(resolve, REPEAT_DELAYS_MS[repeats]));
    }
  }
}

/** Ids begin with the time, so that the server appends them to its index. Plain HTTP has no `crypto.randomUUID`. */
function newRequestId(): string {
  return [Date.now(), ...crypto.getRandomValues(new Uint32Array(2))].map((part) => part.toString(36)).join("-");
}

function throwUnavailable(): never {
  throw new CallError("unavailable", `The server at ${location.host} does not answer.`);
}

async function errorIn(response: Response): Promise<CallError> {
  // The defaults are needed because an error response from a proxy may not be in Connect's format.
  const { code = "unknown", message = `the server answered with status ${response.status}` }: Record<string, string> =
    await response.json().catch(() => ({}));
  const words = message.replace(/^[A-Z_]+: /, "").replace(/\.?$/, ".");
  const sentence = words.charAt(0).toUpperCase() + words.slice(1);
  return new CallError(code, code === "permission_denied" ? `Permission denied: ${words}` : sentence);
}
