import { createHash } from "node:crypto";
import type { IncomingMessage } from "node:http";

/** An HTTP request from Node or Express, or from a Fetch-style server. */
export type PushRequest = Pick<IncomingMessage, "headers"> | Pick<Request, "headers">;

/** Does not use `instanceof`, because frameworks have their own Request classes. */
export function isFetchRequest(request: PushRequest): request is Pick<Request, "headers"> {
  return typeof request.headers.get === "function";
}

export function sha256(data: string | Uint8Array): Buffer {
  return createHash("sha256").update(data).digest();
}

export function headerOf(request: PushRequest, lowerCaseName: string): string | undefined {
  const value = isFetchRequest(request) ? request.headers.get(lowerCaseName) : request.headers[lowerCaseName];
  return value?.toString();
}
