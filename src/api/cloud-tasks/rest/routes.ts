import type { IncomingMessage } from "node:http";
import { invalidRequest } from "../../../core/tasks/checks.js";
import { quote } from "../../../core/text.js";
import { BODY_TOO_LARGE, checkNotCompressed, mediaTypeOf, readBody } from "../../http/request-body.js";
import type { HttpResponse, Route } from "../../http/routes.js";
import type { ListenOptions } from "../../listener.js";
import type { ServedService, UnaryHandler } from "../../service.js";
import type { CloudTasksServices } from "../services.js";
import { bindingOf, readRestRequest } from "./request.js";
import { restError, restResponse, splitQuery, unknownMethod } from "./response.js";

type RouteParts = Pick<ListenOptions, "access" | "health" | "requestBudget">;

/** Serves each version of Cloud Tasks under its name, such as "/v2", and firebase-admin's calls with no prefix. */
export function restRoutes({ versions, forFirebase }: CloudTasksServices, parts: RouteParts): Route[] {
  return [
    ...versions.map((service) => {
      const prefix = `/${service.descriptor.typeName.split(".").at(-2)}`;
      return { path: `${prefix}/*`, handle: restHandler(service, prefix, parts), errorResponse: restError };
    }),
    { path: "/projects/*", handle: restHandler(forFirebase, "", parts), errorResponse: restError },
  ];
}

function restHandler({ descriptor, handlers }: ServedService, prefix: string, parts: RouteParts): Route["handle"] {
  const { access, health, requestBudget } = parts;
  const bindings = descriptor.methods.flatMap((method) => bindingOf(method, prefix) ?? []);

  return async (request, signal): Promise<HttpResponse> => {
    const { authorization } = request.headers;
    // The token is checked before the body is read, so that an unknown caller cannot fill the server's memory.
    access.authenticate(authorization);
    health.checkStarted();
    const [path = "", ...query] = (request.url ?? "").split("?");
    const httpMethod = httpMethodOf(request);
    const binding = bindings.find((each) => each.httpMethod === httpMethod && each.pattern.test(path));
    if (binding === undefined) return unknownMethod(httpMethod, path);
    const { format, fields } = splitQuery(new URLSearchParams(query.join("?")));
    checkNotCompressed(request);
    const body = await readBody(request, requestBudget);
    if (body === undefined) throw invalidRequest(BODY_TOO_LARGE);
    checkContentType(request, body);
    return requestBudget.whileHolding(body.length, async () => {
      const handler = handlers[binding.method.localName] as UnaryHandler;
      const call = { signal, authorization, requestBytes: body.length };
      return restResponse(binding.method, await handler(readRestRequest(binding, path, fields, body), call), format);
    });
  };
}

/** Java's HTTP library cannot send PATCH, so Google's Java client sends POST and names the real method in a header. */
function httpMethodOf({ method = "", headers }: IncomingMessage): string {
  return method === "POST" ? (headers["x-http-method-override"]?.toString() ?? method) : method;
}

/** A browser sends JSON to another origin only after a CORS preflight, which this server never approves. */
function checkContentType(request: IncomingMessage, body: Buffer): void {
  const type = mediaTypeOf(request);
  if (body.length > 0 && type !== "application/json") {
    throw invalidRequest(`Content-Type must be application/json, not ${quote(type)}`);
  }
}
