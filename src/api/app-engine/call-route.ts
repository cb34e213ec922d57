import type { IncomingMessage } from "node:http";
import { CallError_Code, CallRequestSchema } from "../../../gen/appengine/envelope_pb.js";
import { ServiceError } from "../../core/errors.js";
import type { CancelSignal } from "../../core/runtime/cancellation.js";
import { quote } from "../../core/text.js";
import { decodeCheckedRequest, encodeResponse } from "../codec.js";
import type { HttpOptions } from "../http/http-server.js";
import { BODY_TOO_LARGE, readBody } from "../http/request-body.js";
import type { HttpResponse, Route } from "../http/routes.js";
import { type ServedService, toServiceError, type UnaryHandler } from "../service.js";
import type { CallLog } from "./call-log.js";
import { callError, methodError, success } from "./responses.js";

const PATH = "/rpc_http";

/**
 * Returns the route that takes every request to the port. It unwraps a call from its envelope, and passes it to
 * `taskQueue` if it is for that service.
 */
export function callRoute(taskQueue: ServedService, callLog: CallLog, options: HttpOptions): Route {
  const { access, health, requestBudget, log } = options;

  async function handle(request: IncomingMessage, signal: CancelSignal): Promise<HttpResponse> {
    checkFromSdk(request);
    if (request.method !== "POST" || request.url !== PATH) {
      return callError(CallError_Code.CALL_NOT_FOUND, `this port serves only POST ${PATH}`);
    }
    // The caller is checked before the body is read, so that a port without rights cannot fill the server's memory.
    access.authenticate(undefined);
    health.checkStarted();
    const body = await readBody(request, requestBudget);
    if (body === undefined) return callError(CallError_Code.REQUEST_TOO_LARGE, BODY_TOO_LARGE);
    return requestBudget.whileHolding(body.length, () => call(body, signal));
  }

  async function call(body: Buffer, signal: CancelSignal): Promise<HttpResponse> {
    const envelope = decodeCheckedRequest(CallRequestSchema, body);
    if (envelope.service !== "taskqueue") return callOtherService(envelope.service, envelope.method);
    const method = taskQueue.descriptor.methods.find(({ name }) => name === envelope.method);
    if (method === undefined) {
      return callError(CallError_Code.CALL_NOT_FOUND, `taskqueue has no method ${quote(envelope.method)}`);
    }
    const request = decodeCheckedRequest(method.input, envelope.request);
    const handler = taskQueue.handlers[method.localName] as UnaryHandler;
    try {
      const response = await handler(request, { signal, authorization: undefined, requestBytes: body.length });
      return success(encodeResponse(method.output, response));
    } catch (error) {
      return methodError(toServiceError(error, `taskqueue.${method.name}`, log));
    }
  }

  function callOtherService(service: string, method: string): HttpResponse {
    // Go's SDK makes this call after every request that its app serves, and logs an error each time that it fails.
    if (service === "logservice" && method === "Flush") return success(new Uint8Array());
    callLog.unservedCall(service, method);
    return callError(CallError_Code.CALL_NOT_FOUND, `Leasehold serves only taskqueue, and not ${quote(service)}`);
  }

  return { path: "/*", handle, errorResponse: errorBeforeMethod };
}

/**
 * Refuses a request that a web page may have made a browser send. A browser adds `Origin` to every POST, and lets a
 * page send an SDK's header to another origin only after a CORS preflight, which this server never approves.
 */
function checkFromSdk({ headers }: IncomingMessage): void {
  if (headers.origin === undefined && headers["x-google-rpc-service-endpoint"] !== undefined) return;
  const rule = "a request must have the header X-Google-RPC-Service-Endpoint, and must not have Origin";
  throw new ServiceError("PERMISSION_DENIED", `this port is for App Engine's SDKs: ${rule}`);
}

function errorBeforeMethod(error: ServiceError): HttpResponse {
  if (error.reason === "PERMISSION_DENIED") return callError(CallError_Code.SECURITY_VIOLATION, error.detail);
  if (error.reason === "INVALID_REQUEST") return callError(CallError_Code.PARSE_ERROR, error.detail);
  return methodError(error);
}
