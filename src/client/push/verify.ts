import { createRemoteJWKSet, customFetch, errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from "jose";
import * as is from "../arguments.js";
import { clientError, LeaseholdError } from "../error.js";
import { messageOf } from "../thrown.js";
import { headerOf, type PushRequest, readTaskHeaders, sha256, type TaskHeaders } from "./task-headers.js";

export interface VerifyOptions {
  /** The URL of the server's HTTP port, such as `http://127.0.0.1:8124`. Every key published there is trusted. */
  readonly serverUrl: string;
  /**
   * This app's origin as the server addresses it, such as `http://127.0.0.1:8080`. If you give a list, any origin in it
   * is accepted.
   */
  readonly audience: string | readonly string[];
}

/** Each server's keys, by their URL. They are fetched again after ten minutes, and when a token names an unknown one. */
const keySets = new Map<string, JWTVerifyGetKey>();

const httpUrl = is.must(
  "an http:// or https:// URL",
  (value) => typeof value === "string" && /^https?:\/\//i.test(value) && URL.canParse(value),
);
const knownKeys = is.shaped<VerifyOptions>({ serverUrl: is.anything, audience: is.anything });

export const verifyOptions: is.Check = (value, name) => {
  knownKeys(value, name);
  const { serverUrl, audience } = value as VerifyOptions;
  httpUrl(serverUrl, `${name}.serverUrl`);
  is.oneOrListOf(httpUrl)(audience, `${name}.audience`);
};

/**
 * Works like `readTaskHeaders`, but resolves with `undefined` unless the server signed the request for this app and
 * this task. Rejects if the server's public keys cannot be fetched.
 *
 * The signature also covers the body, which is checked if you give it, or if `request` is a Fetch `Request` whose body
 * has not been read. Without that check, whoever has seen a request can repeat it with another body for five minutes.
 */
export async function verifyTaskHeaders(
  request: PushRequest,
  options: VerifyOptions,
  body?: string | Uint8Array,
): Promise<TaskHeaders | undefined> {
  verifyOptions(options, "options");
  if (body !== undefined) is.bytesOrText(body, "body");
  const task = readTaskHeaders(request);
  const authorization = headerOf(request, "x-leasehold-authorization") ?? headerOf(request, "authorization");
  if (!task || !authorization?.startsWith("Bearer ")) return undefined;
  const claims = await verifiedClaims(authorization.slice("Bearer ".length), options);
  if (claims?.queue !== task.queue || claims.task !== task.name) return undefined;
  if (claims.namespace !== task.namespace || claims.tag !== (task.tag ?? "")) return undefined;
  if (claims.workflow !== task.workflow || claims.workflow_key !== task.workflowKey) return undefined;
  const received = body ?? (await unreadBodyOf(request));
  return received === undefined || claims.body_sha256 === sha256(received).toString("base64url") ? task : undefined;
}

/** Reads a copy of a Fetch request's body, so that the handler can still read its own. */
async function unreadBodyOf(request: PushRequest): Promise<Uint8Array | undefined> {
  if (!("bodyUsed" in request) || request.bodyUsed) return undefined;
  return new Uint8Array(await (request as Request).clone().arrayBuffer());
}

async function verifiedClaims(token: string, { serverUrl, audience }: VerifyOptions): Promise<JWTPayload | undefined> {
  const url = `${serverUrl.replace(/\/$/, "")}/.well-known/jwks.json`;
  const keys = keySets.get(url) ?? keysAt(url);
  keySets.set(url, keys);
  const origins = [audience].flat().map((app) => new URL(app).origin);
  try {
    return (await jwtVerify(token, keys, { algorithms: ["RS256"], audience: origins, requiredClaims: ["exp"] }))
      .payload;
  } catch (error) {
    if (error instanceof LeaseholdError) throw error;
    return undefined;
  }
}

function keysAt(url: string): JWTVerifyGetKey {
  const keys = createRemoteJWKSet(new URL(url), {
    // A server whose store has been replaced has a new key, and its requests must pass at once.
    cooldownDuration: 0,
    [customFetch]: (address, init) => fetch(address, { ...init, redirect: "follow" }),
  });
  return (header, token) =>
    keys(header, token).catch((error: unknown) => {
      if (error instanceof errors.JWKSNoMatchingKey) throw error;
      throw clientError("TRANSIENT_ERROR", `cannot get the public keys from ${url}: ${messageOf(error)}`, error);
    });
}
