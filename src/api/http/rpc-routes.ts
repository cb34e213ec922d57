import type { IncomingMessage } from "node:http";
import type { DescMessage, DescMethod, MessageInitShape } from "@bufbuild/protobuf";
import { Cancellation, type CancelSignal } from "../../core/runtime/cancellation.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { DAY } from "../../core/time.js";
import { decodeJsonRequest, decodeRequest, encodeResponse } from "../codec.js";
import { writeJson } from "../json/write.js";
import type { ListenOptions } from "../listener.js";
import type { ServedService, UnaryHandler } from "../service.js";
import { deadlineExceeded, errorResponse } from "./connect-errors.js";
import { BODY_TOO_LARGE, checkNotCompressed, mediaTypeOf, readBody } from "./request-body.js";
import type { HttpResponse, Route } from "./routes.js";

type RouteParts = Pick<ListenOptions, "access" | "health" | "requestBudget">;

interface Codec {
  readonly type: string;
  readonly decode: typeof decodeRequest;
  encode(schema: DescMessage, response: MessageInitShape<DescMessage>): HttpResponse["body"];
}

/**
 * A browser sends these content types to another origin only after a CORS preflight, which this server never approves.
 * Accepting no other type therefore stops cross-site requests.
 */
const CODECS: readonly Codec[] = [
  { type: "application/json", decode: decodeJsonRequest, encode: writeJson },
  { type: "application/proto", decode: decodeRequest, encode: encodeResponse },
];

/** Returns a route for each unary method of Leasehold's own services. The routes speak the Connect protocol. */
export function rpcRoutes(services: readonly ServedService[], shared: RouteParts): Route[] {
  return services
    .filter(({ descriptor }) => descriptor.typeName.startsWith("leasehold."))
    .flatMap(({ descriptor, handlers }) =>
      descriptor.methods
        .filter(({ methodKind }) => methodKind === "unary")
        .map((method) => rpcRoute(method, handlers[method.localName] as UnaryHandler, shared)),
    );
}

function rpcRoute(method: DescMethod, handler: UnaryHandler, { access, health, requestBudget }: RouteParts): Route {
  async function handle(request: IncomingMessage, signal: CancelSignal): Promise<HttpResponse> {
    const { authorization, "content-type": type = "" } = request.headers;
    // The token is checked before the body is read, so that an unknown caller cannot fill the server's memory.
    access.authenticate(authorization);
    health.checkStarted();
    const codec = CODECS.find((each) => each.type === mediaTypeOf(request));
    if (codec === undefined) {
      return errorResponse(
        invalidRequest(`Content-Type must be application/json or application/proto, not ${quote(type)}`),
        415,
      );
    }
    checkNotCompressed(request);
    const body = await readBody(request, requestBudget);
    if (body === undefined) return errorResponse(invalidRequest(BODY_TOO_LARGE), 413);
    return requestBudget.whileHolding(body.length, async () => {
      const call = { signal, authorization, requestBytes: body.length };
      const response = await handler(codec.decode(method.input, body), call);
      return { status: 200, headers: { "content-type": codec.type }, body: codec.encode(method.output, response) };
    });
  }
  return { method: "POST", path: `/${method.parent.typeName}/${method.name}`, handle: withDeadline(handle) };
}

function withDeadline(
  handle: (request: IncomingMessage, signal: CancelSignal) => Promise<HttpResponse>,
): Route["handle"] {
  return (request, disconnected) => {
    const timeout = request.headers["connect-timeout-ms"]?.toString();
    if (timeout === undefined) return handle(request, disconnected);
    if (!/^\d{1,10}$/.test(timeout)) {
      throw invalidRequest(`Connect-Timeout-Ms must be a number of at most 10 digits, not ${quote(timeout)}`);
    }
    const call = new Cancellation();
    disconnected.addEventListener("abort", () => call.abort());
    return new Promise((resolve, reject) => {
      const expire = (): void => {
        resolve(deadlineExceeded(Number(timeout)));
        call.abort();
      };
      // A timeout of ten digits would overflow Node's timer, which would then fire at once.
      const timer = setTimeout(expire, Math.min(Number(timeout), DAY));
      handle(request, call)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
  };
}
