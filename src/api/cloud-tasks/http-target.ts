import { create } from "@bufbuild/protobuf";
import * as pb from "../../../gen-google/google/cloud/tasks/v2beta3/target_pb.js";
import { LIMITS } from "../../core/limits.js";
import type { HttpTarget, UrlOverride } from "../../core/push/http-target.js";
import { checkedClaims, checkHeader } from "../../core/push/push-request.js";
import { foldHeaderName, isReservedHeader } from "../../core/push/reserved-headers.js";
import { DOT_SEGMENT_RULE, hasDotSegment } from "../../core/push/url-guard.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { enumKey } from "../v1/task-messages.js";
import type { Mask } from "./mask.js";
import { isIgnoredHeader, readMethod, readToken, tokenMessage } from "./request-fields.js";

// This file converts a queue's `http_target`, in both directions. The message is the same in all API versions.

const FIELD = "http_target";
const URI = `${FIELD}.uri_override`;
const HEADERS = `${FIELD}.header_overrides`;
const MAX_PORT = 65_535;

const SCHEMES = {
  unspecified: pb.UriOverride_Scheme.SCHEME_UNSPECIFIED,
  http: pb.UriOverride_Scheme.HTTP,
  https: pb.UriOverride_Scheme.HTTPS,
} as const;

const MODES = {
  always: pb.UriOverride_UriOverrideEnforceMode.ALWAYS,
  ifMissing: pb.UriOverride_UriOverrideEnforceMode.IF_NOT_EXISTS,
} as const;

/** Returns a queue's overrides after a create or an update. */
export function revisedHttpTarget(
  before: HttpTarget | undefined,
  given: pb.HttpTarget | undefined,
  mask: Mask,
): HttpTarget | undefined {
  if (!mask.touches(FIELD)) return before;
  if (mask.covers(FIELD)) return given && readHttpTarget(given);
  const revised = httpTargetMessage(before ?? { headers: [] });
  mask.copy(FIELD, pb.HttpTargetSchema, given ?? create(pb.HttpTargetSchema), revised);
  return readHttpTarget(revised);
}

function readHttpTarget({ uriOverride, httpMethod, headerOverrides, authorizationHeader }: pb.HttpTarget): HttpTarget {
  const oidc = readToken(authorizationHeader);
  return {
    url: uriOverride && readUrlOverride(uriOverride),
    method: readMethod(`${FIELD}.http_method`, httpMethod as number),
    headers: readHeaders(headerOverrides),
    oidc: oidc && checkedClaims(oidc),
  };
}

function readUrlOverride(given: pb.UriOverride): UrlOverride {
  const { scheme, host, port, pathOverride, queryOverride } = given;
  const override: UrlOverride = {
    scheme: scheme === undefined ? undefined : (enumKey(`${URI}.scheme`, SCHEMES, scheme) ?? "unspecified"),
    host: host === undefined ? undefined : checkedHost(host),
    port: port === undefined ? undefined : checkedPort(Number(port)),
    path: pathOverride && checkedPath(pathOverride.path),
    query: queryOverride && checkedText(`${URI}.query_override.query_params`, queryOverride.queryParams),
    mode: enumKey(`${URI}.uri_override_enforce_mode`, MODES, given.uriOverrideEnforceMode),
  };
  if (Object.values(override).every((part) => part === undefined)) {
    throw invalidRequest(`${URI} must override some part of the URL`);
  }
  return override;
}

function checkedHost(host: string): string {
  if (!/^(?:[\w.-]{1,253}|\[[\da-f:.]+\])$/i.test(host) || !URL.canParse(`http://${host}`)) {
    throw invalidRequest(`${URI}.host must be a host name or an IP address, with no scheme, user, port or path`);
  }
  return host;
}

function checkedPort(port: number): number {
  if (port < 0 || port > MAX_PORT) throw invalidRequest(`${URI}.port is ${port}; it must be 0 to ${MAX_PORT}`);
  return port;
}

function checkedPath(path: string): string {
  const field = `${URI}.path_override.path`;
  // A "?" is part of the path here, and is sent percent-encoded.
  const sent = `/${checkedText(field, path).replaceAll("?", "%3F")}`;
  if (hasDotSegment(sent)) throw invalidRequest(`${field} ${quote(path)} ${DOT_SEGMENT_RULE}`);
  return path;
}

function checkedText(field: string, text: string): string {
  if (text.length > LIMITS.urlLength) {
    throw invalidRequest(`${field} is ${text.length} characters; the limit is ${LIMITS.urlLength}`);
  }
  if (/[\\\p{Cc}]/u.test(text)) throw invalidRequest(`${field} must not contain a backslash or a control character`);
  return text;
}

function readHeaders(overrides: readonly pb.HttpTarget_HeaderOverride[]): HttpTarget["headers"] {
  const headers = overrides.flatMap(({ header }) => (header ? [[header.key, header.value] as const] : []));
  const bytes = Buffer.byteLength(headers.flat().join(""));
  if (bytes > LIMITS.headerBytes) {
    throw invalidRequest(`${HEADERS} come to ${bytes} bytes; the limit is ${LIMITS.headerBytes}`);
  }
  for (const [name, value] of headers) {
    checkHeader(HEADERS, name, value);
    if (isReservedHeader(name) || isIgnoredHeader(name) || foldHeaderName(name) === "user-agent") {
      throw invalidRequest(`${HEADERS}: the header ${quote(name)} cannot be set`);
    }
  }
  return headers;
}

export function httpTargetMessage({ url, method, headers, oidc }: HttpTarget): pb.HttpTarget {
  return create(pb.HttpTargetSchema, {
    uriOverride: url && {
      scheme: url.scheme && SCHEMES[url.scheme],
      host: url.host,
      port: url.port === undefined ? undefined : BigInt(url.port),
      pathOverride: url.path === undefined ? undefined : { path: url.path },
      queryOverride: url.query === undefined ? undefined : { queryParams: url.query },
      uriOverrideEnforceMode: url.mode && MODES[url.mode],
    },
    httpMethod: method && pb.HttpMethod[method],
    headerOverrides: headers.map(([key, value]) => ({ header: { key, value } })),
    authorizationHeader: tokenMessage(oidc),
  });
}
