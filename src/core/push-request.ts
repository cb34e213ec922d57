import { checkedTarget, checkPositiveSpan, invalidRequest } from "./checks.js";
import { Refusal } from "./errors.js";
import { DEFAULT_DISPATCH_DEADLINE_MS, LIMITS } from "./limits.js";
import { TARGET_RULE, targetOfHost } from "./target.js";
import type { HttpMethod, PushRequest } from "./task.js";
import { formEncode, type TaskSpec } from "./task-spec.js";
import { quote } from "./text.js";

type Headers = Readonly<Record<string, string>>;

const FORM_TYPE = "application/x-www-form-urlencoded";
const HEADER_NAME = /^[!#$%&'*+.^_`|~0-9A-Za-z-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\xa0-\xff]*$/;
const SERVERS_OWN_HEADER =
  /^(?:x-appengine-.*|x-cloudtasks-.*|host|content-length|transfer-encoding|connection|keep-alive|upgrade|expect|te|trailer|proxy-connection)$/i;

/** "." or "..", however spelled, which would climb out of a service's path prefix. */
const DOT_SEGMENT = /^[^?]*\/(?:\.|%2e){1,2}(?:[/?]|$)/i;

export function hasBody(method: HttpMethod): boolean {
  return method === "POST" || method === "PUT";
}

export function headerValue(headers: Headers, lowerCaseName: string): string | undefined {
  return Object.entries(headers).find(([name]) => name.toLowerCase() === lowerCaseName)?.[1];
}

export function headerBytes(headers: Headers): number {
  return Object.entries(headers).reduce((sum, [name, value]) => sum + name.length + Buffer.byteLength(value), 0);
}

/** Checks the push fields of a spec. Whatever passes can name a path and a target, but never an address. */
export function pushRequest(spec: TaskSpec, queueName: string, appHostname: string | undefined): PushRequest {
  const method = spec.method ?? "POST";
  if (!hasBody(method) && spec.payload.length > 0) throw invalidRequest(`a ${method} task cannot have a payload`);
  const deadlineMs = spec.dispatchDeadlineMs ?? DEFAULT_DISPATCH_DEADLINE_MS;
  checkPositiveSpan("dispatch_deadline", deadlineMs, LIMITS.dispatchDeadlineMs);
  const source = spec.source || spec.pushDefaults?.source;
  return {
    method,
    url: urlOf(spec, method, queueName),
    headers: headersOf(spec, method),
    target: targetOf(spec, appHostname),
    source: source ? checkedTarget("source", source) : null,
    deadlineMs,
  };
}

function urlOf(spec: TaskSpec, method: HttpMethod, queueName: string): string {
  const url = checkedUrl(spec.url || `/_ah/queue/${queueName}`);
  if (spec.params.length === 0 || hasBody(method)) return url;
  if (url.includes("?")) throw invalidUrl(spec.url, `must not have a query when a ${method} task has params`);
  return withinLength(`${url}?${formEncode(spec.params)}`, spec.url);
}

/** A path and query as they are sent, with whatever is not visible ASCII percent-encoded. */
export function checkedUrl(given: string): string {
  const refusal = (cause: string): Refusal => invalidUrl(given, cause);
  withinLength(given, given);
  if (!given.startsWith("/") || given.startsWith("//")) {
    throw refusal('must be a path that starts with one "/", with no scheme or host');
  }
  if (given.includes("#")) throw refusal("must not have a fragment");
  if (/[\\\p{Cc}\p{Cs}]/u.test(given)) throw refusal("must not contain a backslash or a control character");
  if (DOT_SEGMENT.test(given)) throw refusal('must not have a "." or ".." segment');
  return withinLength(given.replace(/[^\x21-\x7e]+/g, encodeURIComponent), given);
}

function withinLength(url: string, given: string): string {
  if (url.length <= LIMITS.urlLength) return url;
  throw invalidUrl(given, `comes to ${url.length} characters; the limit is ${LIMITS.urlLength}`);
}

function invalidUrl(given: string, cause: string): Refusal {
  return new Refusal("INVALID_URL", `url ${quote(given)} ${cause}`);
}

function headersOf(spec: TaskSpec, method: HttpMethod): Headers {
  const bytes = headerBytes(spec.headers) + (spec.pushDefaults?.contentType.length ?? 0);
  if (bytes > LIMITS.headerBytes) {
    throw new Refusal("TASK_TOO_LARGE", `headers come to ${bytes} bytes; the limit is ${LIMITS.headerBytes}`);
  }
  const given = Object.entries(spec.headers);
  const contentType = spec.params.length > 0 && hasBody(method) ? FORM_TYPE : spec.pushDefaults?.contentType;
  if (contentType && headerValue(spec.headers, "content-type") === undefined) given.push(["Content-Type", contentType]);
  for (const [name, value] of given) {
    if (!HEADER_NAME.test(name)) throw invalidRequest(`headers: ${quote(name)} is not a valid header name`);
    if (!HEADER_VALUE.test(value)) {
      throw invalidRequest(
        `headers: the value of ${quote(name)} must be Latin-1 with no line break or control character`,
      );
    }
  }
  return Object.fromEntries(given.filter(([name]) => !SERVERS_OWN_HEADER.test(name)));
}

function targetOf(spec: TaskSpec, appHostname: string | undefined): string | null {
  if (spec.target !== "") return checkedTarget("target", spec.target);
  const host = headerValue(spec.headers, "host");
  if (host === undefined) return null;
  const target = targetOfHost(host, appHostname);
  if (target === undefined) {
    throw invalidRequest(`headers: Host ${quote(host)} must be ${TARGET_RULE}, with or without the app domain`);
  }
  return target;
}
