import { ServiceError, toResult } from "../core/errors.js";
import { checkAllowed, parseFullUrl } from "../core/push/push-request.js";
import { foldHeaderName } from "../core/push/reserved-headers.js";
import { isLoopback, type UrlGuard } from "../core/push/url-guard.js";
import type { HttpMethod } from "../core/tasks/task.js";
import type { OutgoingRequest } from "./exchange.js";
import { givesUp, type ReceivedResponse } from "./outcome.js";
import { atOrigin, urlOfDestination } from "./routing.js";

const MOST_REDIRECTS = 10;
const REDIRECT_STATUSES: ReadonlySet<number> = new Set([301, 302, 303, 307, 308]);

/** Only these headers go to another origin, because any other may be a credential, whatever it is called. */
const HEADER_FOR_ANY_ORIGIN = /^(?:content-(?:type|encoding|language)|user-agent|x-cloudtasks-.*|x-leasehold-tag)$/;

export function isRedirect(response: ReceivedResponse): boolean {
  return REDIRECT_STATUSES.has(response.status) && !givesUp(response);
}

/**
 * Returns the request that follows a redirect, or the reason that it may not be followed. `followed` is the number of
 * redirects that the attempt has followed already.
 */
export function redirectedRequest(
  request: OutgoingRequest,
  { status, headers: { location: sent } }: ReceivedResponse,
  followed: number,
  guard: UrlGuard,
): OutgoingRequest | string {
  if (followed >= MOST_REDIRECTS) return `it is past the limit of ${MOST_REDIRECTS} redirects`;
  if (!sent) return "it has no Location";
  // Node reads a header as Latin-1, and many apps send a URL in plain UTF-8. So its bytes are escaped as they came.
  const location = sent.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
  const from = urlOfDestination(request.destination);
  if (!URL.canParse(location, from)) return "its Location is not a URL";
  const to = toResult(() => checkedHop(new URL(location, from), guard));
  if (to instanceof ServiceError) return to.detail;
  const { origin, hostname } = new URL(from);
  if (isLoopback(to.hostname) && !isLoopback(hostname)) return "it leads from another host to loopback";
  const refusal = request.redirectRefusal(to);
  if (refusal !== undefined) return refusal;

  const method = methodAfter(status, request.method);
  const keepsBody = method === request.method;
  const headers = Object.entries(request.headers).filter(([given]) => {
    const name = foldHeaderName(given);
    return (keepsBody || !name.startsWith("content-")) && (to.origin === origin || HEADER_FOR_ANY_ORIGIN.test(name));
  });
  return {
    ...request,
    destination: atOrigin(to.origin, to.pathname + to.search),
    method,
    headers: Object.fromEntries(headers),
    body: keepsBody ? request.body : new Uint8Array(),
  };
}

function checkedHop(location: URL, guard: UrlGuard): URL {
  location.hash = "";
  const url = parseFullUrl(location.href);
  checkAllowed(url.href, guard);
  return url;
}

/** The method changes as it does in a browser. */
function methodAfter(status: number, method: HttpMethod): HttpMethod {
  if (status === 303) return method === "HEAD" ? method : "GET";
  return status <= 302 && method === "POST" ? "GET" : method;
}
