import { ServiceError } from "../errors.js";
import { DEFAULT_DISPATCH_DEADLINE_MS, LIMITS } from "../limits.js";
import { type Caller, isEmail } from "../queues/principal.js";
import type { Queue } from "../queues/queue.js";
import { checkedTarget, checkPositiveDuration, invalidRequest } from "../tasks/checks.js";
import { type HttpMethod, isHttpTask, type OidcClaims, type PushRequest, urlOfRequest } from "../tasks/task.js";
import { formEncode, type TaskSpec } from "../tasks/task-spec.js";
import { quote } from "../text.js";
import { overriddenRequest, withoutQuery } from "./http-target.js";
import { foldHeaderName, withoutReservedHeaders } from "./reserved-headers.js";
import { TARGET_RULE, targetOfHost } from "./target.js";
import type { UrlGuard } from "./url-guard.js";
import { DOT_SEGMENT_RULE, hasDotSegment } from "./url-guard.js";

type Headers = Readonly<Record<string, string>>;

const FORM_TYPE = "application/x-www-form-urlencoded";
const HEADER_NAME = /^[!#$%&'*+.^_`|~0-9A-Za-z-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\xa0-\xff]*$/;

/** The operator's settings that decide which addresses a task may name. */
export interface AddressRules {
  readonly appHostname: string | undefined;
  readonly urlGuard: Pick<UrlGuard, "blockedReason">;
}

export function hasBody(method: HttpMethod): boolean {
  return method === "POST" || method === "PUT" || method === "PATCH";
}

export function headerValue(headers: Headers, lowerCaseName: string): string | undefined {
  const found = Object.keys(headers).find((name) => name.toLowerCase() === lowerCaseName);
  return found === undefined ? undefined : headers[found];
}

/** Removes a header in all its spellings, so that a web server cannot merge one into the value that replaces it. */
export function withoutHeader(headers: Headers, lowerCaseName: string): Headers {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => foldHeaderName(name) !== lowerCaseName));
}

/** Adds the headers that a request has unless its task sets them. An HTTP task cannot set its `User-Agent`. */
export function withDefaultHeaders(
  headers: Headers,
  request: PushRequest,
  hasPayload: boolean,
): Record<string, string> {
  if (isHttpTask(request)) return { ...withoutHeader(headers, "user-agent"), "User-Agent": "Google-Cloud-Tasks" };
  const all = { ...headers };
  if (headerValue(headers, "user-agent") === undefined) all["User-Agent"] = "Leasehold";
  if (hasPayload && headerValue(headers, "content-type") === undefined)
    all["Content-Type"] = "application/octet-stream";
  return all;
}

export function headerBytes(headers: Headers): number {
  return Object.keys(headers).reduce((sum, name) => sum + name.length + Buffer.byteLength(headers[name] as string), 0);
}

/**
 * Checks the push fields of a spec and builds the request. Only an HTTP task may name an address. Any other task may
 * name only a path and a target.
 */
export function pushRequest(
  spec: TaskSpec,
  queue: Pick<Queue, "name" | "settings">,
  rules: AddressRules & { readonly sender?: Caller },
): PushRequest {
  // The fields are copied, because a caller may be a principal, whose token's digest must not be stored.
  const sender = rules.sender && { email: rules.sender.email, admin: rules.sender.admin };
  const method = spec.method ?? "POST";
  if (!hasBody(method) && spec.payload.length > 0) throw invalidRequest(`a ${method} task cannot have a payload`);
  const deadlineMs = spec.dispatchDeadlineMs ?? DEFAULT_DISPATCH_DEADLINE_MS;
  checkPositiveDuration("dispatch_deadline", deadlineMs, LIMITS.dispatchDeadlineMs);
  const { http, etaMicros } = spec;
  if (http !== undefined) {
    const other = (["url", "target", "source"] as const).find((field) => spec[field] !== "");
    if (other !== undefined) throw invalidRequest(`give ${http.field} or ${other}, not both`);
    const url = http.url === null ? undefined : parseFullUrl(http.url);
    const request: PushRequest = {
      origin: url?.origin,
      method,
      url: url ? url.pathname + url.search : "",
      headers: headersOf(spec, method),
      target: null,
      source: null,
      deadlineMs,
      oidc: http.oidc && { ...checkedClaims(http.oidc), audience: http.oidc.audience || (http.url ?? "") },
      refusesRedirects: http.refusesRedirects,
      etaMicros,
      sender,
    };
    // The guard judges the URL that will be called, which the queue may have replaced.
    const sent = overriddenRequest(request, queue.settings.httpTarget, false);
    if (sent.origin !== undefined) checkAllowed(withoutQuery(urlOfRequest(sent)), rules.urlGuard);
    return request;
  }
  if (method === "OPTIONS" || (method === "PATCH" && !spec.allowsPatch)) {
    throw invalidRequest(`method ${method} is only for HTTP tasks`);
  }
  const source = spec.source || spec.pushDefaults?.source;
  return {
    method,
    url: urlOf(spec, method, queue.name),
    headers: headersOf(spec, method),
    target: targetOf(spec, rules.appHostname),
    source: source ? checkedTarget("source", source) : null,
    deadlineMs,
    etaMicros,
    sender,
  };
}

function urlOf(spec: TaskSpec, method: HttpMethod, queueName: string): string {
  const url = checkedUrl(spec.url || `/_ah/queue/${queueName}`);
  if (spec.params.length === 0 || hasBody(method)) return url;
  if (url.includes("?")) throw invalidUrl(spec.url, `must not have a query when a ${method} task has params`);
  return withinLength(`${url}?${formEncode(spec.params)}`, spec.url);
}

/** Checks a path and query, and returns them as they are sent: all but visible ASCII is percent-encoded. */
export function checkedUrl(given: string): string {
  withinLength(given, given);
  if (!given.startsWith("/") || given.startsWith("//")) {
    throw invalidUrl(given, 'must be a path that starts with one "/", with no scheme or host');
  }
  checkSpelling(given);
  return withinLength(given.replace(/[^\x21-\x7e]+/g, encodeURIComponent), given);
}

export function parseFullUrl(given: string): URL {
  // This check comes first and does not quote the URL, so that no error message shows a password.
  if (/^[^/]*\/\/[^/?#]*@/.test(given)) throw new ServiceError("INVALID_URL", "url must not have a user or a password");
  withinLength(given, given);
  if (!/^https?:\/\/[^/]/i.test(given) || !URL.canParse(given)) {
    throw invalidUrl(given, "must be a full URL that starts with http:// or https://");
  }
  checkSpelling(given.trimEnd());
  const url = new URL(given);
  withinLength(url.href, given);
  return url;
}

export function checkAllowed(url: string, guard: AddressRules["urlGuard"]): void {
  const blockedReason = guard.blockedReason(new URL(url));
  if (blockedReason !== undefined) throw invalidUrl(url, blockedReason);
}

/** Refuses the parts of a URL that a parser would drop, or that different parsers would read differently. */
function checkSpelling(given: string): void {
  if (given.includes("#")) throw invalidUrl(given, "must not have a fragment");
  if (/[\\\p{Cc}\p{Cs}]/u.test(given)) throw invalidUrl(given, "must not contain a backslash or a control character");
  if (hasDotSegment(given)) throw invalidUrl(given, DOT_SEGMENT_RULE);
}

export function checkedClaims({ email, audience }: OidcClaims): OidcClaims {
  if (email.length > LIMITS.emailLength || !isEmail(email)) {
    throw invalidRequest(`oidc_token.service_account_email ${quote(email)} must be an e-mail address`);
  }
  if (audience.length > LIMITS.urlLength) {
    throw invalidRequest(`oidc_token.audience is ${audience.length} characters; the limit is ${LIMITS.urlLength}`);
  }
  return { email, audience };
}

function withinLength(url: string, given: string): string {
  if (url.length <= LIMITS.urlLength) return url;
  throw invalidUrl(given, `comes to ${url.length} characters; the limit is ${LIMITS.urlLength}`);
}

function invalidUrl(given: string, cause: string): ServiceError {
  return new ServiceError("INVALID_URL", `url ${quote(given)} ${cause}`);
}

function headersOf(spec: TaskSpec, method: HttpMethod): Headers {
  const bytes = headerBytes(spec.headers) + (spec.pushDefaults?.contentType.length ?? 0);
  if (bytes > LIMITS.headerBytes) {
    throw new ServiceError("TASK_TOO_LARGE", `headers come to ${bytes} bytes; the limit is ${LIMITS.headerBytes}`);
  }
  const contentType = spec.params.length > 0 && hasBody(method) ? FORM_TYPE : spec.pushDefaults?.contentType;
  const lacksType = contentType && headerValue(spec.headers, "content-type") === undefined;
  const given: Headers = lacksType ? { ...spec.headers, "Content-Type": contentType } : spec.headers;
  for (const name of Object.keys(given)) checkHeader("headers", name, given[name] as string);
  return withoutReservedHeaders(given);
}

export function isHeaderValue(text: string): boolean {
  return HEADER_VALUE.test(text);
}

export function checkHeader(field: string, name: string, value: string): void {
  if (!HEADER_NAME.test(name)) throw invalidRequest(`${field}: ${quote(name)} is not a valid header name`);
  if (!isHeaderValue(value)) {
    throw invalidRequest(
      `${field}: the value of ${quote(name)} must be Latin-1 with no line break or control character`,
    );
  }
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
