import {
  type AppEngineRouting,
  HttpMethod as WireMethod,
} from "../../../gen-google/google/cloud/tasks/v2/target_pb.js";
import { foldHeaderName } from "../../core/push/reserved-headers.js";
import { DEFAULT_TARGET } from "../../core/push/target.js";
import { checkedTarget, invalidRequest } from "../../core/tasks/checks.js";
import type { HttpMethod, OidcClaims } from "../../core/tasks/task.js";

// This file converts the fields that a task's request shares with a queue's `http_target`.

export type OidcMessage = { case: "oidcToken"; value: { serviceAccountEmail: string; audience: string } };
export type GivenToken = OidcMessage | { case: "oauthToken" | undefined };

/** If Host were kept, it would choose the target, as it does in Leasehold's own API. */
const IGNORED_HEADER = /^(?:host|x-google(?:-.*)?|x-forwarded-for|proxy-authorization|via|from|accept-encoding)$/;

/** Whether Cloud Tasks drops a header of this name from a task. */
export function isIgnoredHeader(name: string): boolean {
  return IGNORED_HEADER.test(foldHeaderName(name));
}

export function readMethod(field: string, method: WireMethod): HttpMethod | undefined {
  if (!(method in WireMethod)) throw invalidRequest(`${field} ${method} is not a known method`);
  return method === WireMethod.HTTP_METHOD_UNSPECIFIED ? undefined : (WireMethod[method] as HttpMethod);
}

export function readToken(token: GivenToken): OidcClaims | undefined {
  if (token.case === "oidcToken") return { email: token.value.serviceAccountEmail, audience: token.value.audience };
  if (token.case === undefined) return undefined;
  throw invalidRequest("oauth_token is not supported, as only Google can issue an access token; use oidc_token");
}

export function tokenMessage(oidc: OidcClaims | undefined): OidcMessage | undefined {
  return oidc && { case: "oidcToken", value: { serviceAccountEmail: oidc.email, audience: oidc.audience } };
}

/** An AppEngineRouting message. It holds the three parts of a Leasehold target, `instance.version.service`. */
export type Routing = Pick<AppEngineRouting, "service" | "version" | "instance">;

export type RoutingView = Routing & { host: string };

export function readRouting(field: string, routing: Routing | undefined): string | null {
  if (!routing?.service && !routing?.version && !routing?.instance) return null;
  const { service, version, instance } = routing;
  if (instance !== "" && version === "") throw invalidRequest(`${field}.instance needs a version`);
  const parts = [instance, version, service || DEFAULT_TARGET].filter((part) => part !== "");
  const target = checkedTarget(field, parts.join("."));
  if (target.split(".").length > parts.length) throw invalidRequest(`each part of ${field} must be one DNS label`);
  return target;
}

export function routingOf(target: string | null): Routing {
  const [service = "", version = "", instance = ""] = target?.split(".").reverse() ?? [];
  return { service, version, instance };
}

/** Cloud Tasks reports a host with dots between its parts, and leaves out the default service. */
export function routingView(target: string | null, appHostname: string | undefined): RoutingView {
  const { service, version, instance } = routingOf(target);
  const parts = [instance, version, service === DEFAULT_TARGET ? "" : service, appHostname];
  return { service, version, instance, host: appHostname === undefined ? "" : parts.filter(Boolean).join(".") };
}
