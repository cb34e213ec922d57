import { type Agent, type ClientRequest, request as httpRequest } from "node:http";
import { KIB } from "../core/limits.js";
import { hasBody } from "../core/push-request.js";
import type { HttpMethod } from "../core/task.js";
import type { Destination } from "./routing.js";

export interface HttpRequest {
  readonly destination: Destination;
  readonly method: HttpMethod;
  readonly headers: Record<string, string>;
  readonly body: Uint8Array;
}

/** With Node's default limit of 16 KiB, a successful response that sets large cookies would count as a failure. */
const RESPONSE_HEADER_BYTES = 256 * KIB;

/**
 * Prepares a request on a connection from `agent`. Nothing is sent until the caller ends the request with its body.
 * The caller must listen for the request's "error" event.
 * This uses Node's own HTTP client, because undici treats a "100 Continue" that it did not ask for as an error.
 */
export function prepareRequest({ destination, method, headers, body }: HttpRequest, agent: Agent): ClientRequest {
  // The headers are given as a list, so that Node sends them as they are, even two whose names differ only in case.
  const headerList = ["Host", destination.host ?? destination.origin.replace(/^https?:\/\//, "")];
  for (const [name, value] of Object.entries(headers)) headerList.push(name, value);
  if (hasBody(method)) headerList.push("Content-Length", String(body.length));
  const options = {
    agent,
    method,
    path: destination.path,
    headers: headerList,
    maxHeaderSize: RESPONSE_HEADER_BYTES,
    // A handler that has done its work must not run again because of a flaw in its response, such as a line that ends
    // without a carriage return. A strict parser guards a proxy against request smuggling, but nothing is passed on
    // from here.
    insecureHTTPParser: true,
  };
  return httpRequest(options);
}
