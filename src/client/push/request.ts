import type { IncomingMessage } from "node:http";

/** A request as Node and Express give it, or as a Fetch-style server does. */
export type PushRequest = Pick<IncomingMessage, "headers"> | Pick<Request, "headers">;

/** Not `instanceof`: frameworks bring Request classes of their own. */
export function isFetchRequest(request: PushRequest): request is Pick<Request, "headers"> {
  return typeof request.headers.get === "function";
}

export function headerOf(request: PushRequest, lowerCaseName: string): string | undefined {
  const value = isFetchRequest(request) ? request.headers.get(lowerCaseName) : request.headers[lowerCaseName];
  return value?.toString();
}
