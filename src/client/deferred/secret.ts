import { timingSafeEqual } from "node:crypto";
import { headerOf, type PushRequest, sha256 } from "../push/request.js";

export const SECRET_HEADER = "x-deferred-secret";

/** Compares digests, which all have the same length, so the time taken reveals nothing, not even a secret's length. */
export function hasSecret(request: PushRequest, secrets: readonly string[]): boolean {
  const given = sha256(headerOf(request, SECRET_HEADER) ?? "");
  return secrets.filter((secret) => timingSafeEqual(sha256(secret), given)).length > 0;
}
