import type { Duration, Timestamp } from "@bufbuild/protobuf/wkt";
import type * as pb from "../../../gen-google/google/cloud/tasks/v2/target_pb.js";
import { TaskSchema } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { LIMITS } from "../../core/limits.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { BLANK_SPEC, type TaskSpec } from "../../core/tasks/task-spec.js";
import { describeDuration, MICROS_PER_MS, MINUTE, SECOND } from "../../core/time.js";
import { microsOf } from "../time.js";
import { Mask } from "./mask.js";
import {
  type GivenToken,
  isIgnoredHeader,
  type Routing,
  readMethod,
  readRouting,
  readToken,
} from "./request-fields.js";
import { DEFAULT_RETRY, type GivenRetry, revisedAttempts, revisedBackoff } from "./retry-config.js";

type Headers = Readonly<Record<string, string>>;
type RequestFields = Pick<pb.HttpRequest, "httpMethod" | "headers" | "body">;
type HttpRequest = RequestFields & { readonly url: string; readonly authorizationHeader: GivenToken };
type AppEngineRequest = RequestFields & { readonly relativeUri: string; readonly appEngineRouting?: Routing };

/** The task in a request, in a form that all API versions share. */
export interface GivenTask {
  readonly name: string;
  readonly scheduleTime?: Timestamp;
  readonly dispatchDeadline?: Duration;
  readonly retryConfig?: GivenRetry & { readonly maxAttempts: number };
  readonly messageType:
    | { case: "httpRequest"; value: HttpRequest }
    | { case: "appEngineHttpRequest"; value: AppEngineRequest }
    | { case: "pullMessage"; value: { payload: Uint8Array; tag: string } }
    | { case: undefined };
  /** If true, an HTTP task with an empty URL goes to the address of its queue's target. */
  readonly allowsEmptyUrl?: boolean;
}

const MIN_DEADLINE_MS = 15 * SECOND;
const MAX_DEADLINE_MS = { http: 30 * MINUTE, appEngine: LIMITS.dispatchDeadlineMs + 15 * SECOND } as const;
const APP_ENGINE_AGENT = "AppEngine-Google; (+http://code.google.com/appengine)";
const WHOLE_TASK = new Mask("", TaskSchema);

export function readTaskSpec(name: string, task: GivenTask): TaskSpec {
  return { ...BLANK_SPEC, name, ...readSchedule(task.scheduleTime), retry: readRetry(task), ...readContent(task) };
}

function readSchedule(scheduleTime: Timestamp | undefined): Partial<TaskSpec> {
  if (scheduleTime === undefined) return {};
  const micros = microsOf(scheduleTime);
  return { eta: Math.ceil(micros / MICROS_PER_MS), etaMicros: micros % MICROS_PER_MS === 0 ? undefined : micros };
}

function readRetry({ retryConfig: given }: GivenTask): TaskSpec["retry"] {
  if (given === undefined) return undefined;
  const limited = revisedAttempts(DEFAULT_RETRY, ["retry_config.max_attempts", given.maxAttempts], WHOLE_TASK);
  const retry = revisedBackoff(limited, given, WHOLE_TASK);
  // A pull task may not have an age limit, and to the engine even `null` would count as one.
  return { ...retry, taskAgeLimitSeconds: retry.taskAgeLimitSeconds ?? undefined };
}

function readContent({ messageType: content, dispatchDeadline, allowsEmptyUrl }: GivenTask): Partial<TaskSpec> {
  switch (content.case) {
    case "pullMessage":
      return { payload: content.value.payload, tag: content.value.tag };
    case "httpRequest": {
      const { url, authorizationHeader } = content.value;
      const oidc = readToken(authorizationHeader);
      return {
        ...readRequest(content.value),
        http: { field: "http_request", url: url === "" && allowsEmptyUrl ? null : url, oidc },
        dispatchDeadlineMs: readDeadline(dispatchDeadline, MAX_DEADLINE_MS.http),
      };
    }
    case "appEngineHttpRequest":
      return {
        ...readRequest({ ...content.value, headers: withAppEngineAgent(content.value.headers) }),
        allowsPatch: true,
        url: content.value.relativeUri || "/",
        target: readRouting("app_engine_routing", content.value.appEngineRouting) ?? "",
        dispatchDeadlineMs: readDeadline(dispatchDeadline, MAX_DEADLINE_MS.appEngine),
      };
    default:
      throw invalidRequest("task needs an http_request, an app_engine_http_request or, in a beta, a pull_message");
  }
}

function readRequest({ httpMethod, headers, body }: RequestFields): Partial<TaskSpec> {
  const kept = Object.entries(headers).filter(([name]) => !isIgnoredHeader(name));
  return { method: readMethod("http_method", httpMethod) ?? "POST", headers: Object.fromEntries(kept), payload: body };
}

/** Cloud Tasks puts its own name after the task's `User-Agent`. The copy of an earlier task has that name already. */
function withAppEngineAgent(headers: Headers): Headers {
  const name = Object.keys(headers).find((each) => each.toLowerCase() === "user-agent") ?? "User-Agent";
  const own = headers[name] ?? "";
  return own.endsWith(APP_ENGINE_AGENT) ? headers : { ...headers, [name]: `${own} ${APP_ENGINE_AGENT}`.trimStart() };
}

function readDeadline(deadline: Duration | undefined, maxMs: number): number | undefined {
  const micros = deadline && microsOf(deadline);
  if (!micros) return undefined;
  const ms = Math.floor(micros / MICROS_PER_MS);
  if (ms < MIN_DEADLINE_MS || ms > maxMs) {
    const range = `${describeDuration(MIN_DEADLINE_MS)} and ${describeDuration(maxMs)}`;
    throw invalidRequest(`dispatch_deadline must be between ${range}`);
  }
  return Math.min(ms, LIMITS.dispatchDeadlineMs);
}
