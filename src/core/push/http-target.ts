import { type HttpMethod, isHttpTask, type OidcClaims, type PushRequest, urlOfRequest } from "../tasks/task.js";
import { foldHeaderName } from "./reserved-headers.js";

/** A queue's overrides for its HTTP tasks, which Cloud Tasks calls `http_target`. They apply at each attempt. */
export interface HttpTarget {
  readonly url?: UrlOverride;
  readonly method?: HttpMethod;
  readonly headers: readonly (readonly [name: string, value: string])[];
  /** An empty audience means the task's own URL if an admin enqueued it, and otherwise the URL that is called. */
  readonly oidc?: OidcClaims;
}

/** The parts of a URL to replace. An empty path or query clears that part, and so does a port of 0. */
export interface UrlOverride {
  /** "unspecified" means https. It is kept apart so that the setting reads back as it was written. */
  readonly scheme?: "http" | "https" | "unspecified";
  readonly host?: string;
  readonly port?: number;
  readonly path?: string;
  readonly query?: string;
  /** With "ifMissing", only a task that has no URL of its own is affected. The default is "always". */
  readonly mode?: "always" | "ifMissing";
}

/**
 * Returns the request that is sent for a task, after its queue's overrides. The queue's token, headers and query may be
 * credentials, so they go only to an origin that the queue fixes, that the operator gave a service, or that an admin
 * chose for the task.
 */
export function overriddenRequest(
  request: PushRequest,
  target: HttpTarget | undefined,
  isByAdmin: boolean,
): PushRequest {
  if (target === undefined || !isHttpTask(request)) return request;
  const url = overriddenUrl(request, target.url);
  const origin = url?.origin ?? request.origin;
  const isTrusted = isByAdmin || origin === undefined || origin === fixedOrigin(target.url);
  if (url && !isTrusted && target.url?.query !== undefined) url.search = "";
  const sent = { ...request, ...(url && { origin, url: url.pathname + url.search }) };
  // A writer's own URL is not the audience, because the writer could then get a token that is good for any service.
  const audience =
    target.oidc?.audience || urlOfRequest(isByAdmin ? request : { ...sent, url: withoutQuery(sent.url) });
  return {
    ...sent,
    method: target.method ?? request.method,
    headers: overriddenHeaders(request.headers, target.headers, isTrusted),
    oidc: target.oidc && isTrusted ? { ...target.oidc, audience } : request.oidc,
  };
}

/** Returns the overrides as a caller who is not an admin sees them: without the values that may be credentials. */
export function withoutSecrets({ url, headers, ...rest }: HttpTarget): HttpTarget {
  return { ...rest, url: url && { ...url, query: url.query && "" }, headers: headers.map(([name]) => [name, ""]) };
}

/** Returns a URL without its query, which may hold a credential. */
export function withoutQuery(url: string): string {
  return url.replace(/\?.*/s, "");
}

/** Returns the origin that a queue's override names. The scheme defaults to https, and the port to the scheme's. */
function fixedOrigin({ scheme, host, port }: UrlOverride = {}): string | undefined {
  return host && new URL(`${scheme === "http" ? "http" : "https"}://${host}:${port || ""}`).origin;
}

function overriddenUrl(request: PushRequest, override: UrlOverride | undefined): URL | undefined {
  if (override === undefined) return undefined;
  const { scheme, host, port, path, query, mode } = override;
  const hasOwnUrl = request.origin !== undefined;
  if (hasOwnUrl ? mode === "ifMissing" : host === undefined) return undefined;
  const url = new URL(hasOwnUrl ? urlOfRequest(request) : `https://${host}`);
  if (scheme !== undefined) url.protocol = scheme === "http" ? "http" : "https";
  if (host !== undefined) url.hostname = host;
  if (port !== undefined) url.port = port === 0 ? "" : String(port);
  if (path !== undefined) url.pathname = path;
  if (query !== undefined) url.search = query;
  return url;
}

/** A task never sets a header that its queue overrides, even if the queue's value is withheld. */
function overriddenHeaders(
  own: PushRequest["headers"],
  overrides: HttpTarget["headers"],
  isTrusted: boolean,
): PushRequest["headers"] {
  const replaced = new Set(overrides.map(([name]) => foldHeaderName(name)));
  const headers = new Map(Object.entries(own).filter(([name]) => !replaced.has(foldHeaderName(name))));
  for (const [name, value] of isTrusted ? overrides : [])
    headers.set(name, headers.has(name) ? `${headers.get(name)}, ${value}` : value);
  return Object.fromEntries(headers);
}
