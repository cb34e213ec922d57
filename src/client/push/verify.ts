import { verify } from "node:crypto";
import * as is from "../arguments.js";
import { publicKey } from "./public-keys.js";
import { headerOf, type PushRequest, sha256 } from "./request.js";
import { readTaskHeaders, type TaskHeaders } from "./task-headers.js";

export interface VerifyOptions {
  /** The URL of the server's HTTP port, such as `http://127.0.0.1:8124`. Every key published there is trusted. */
  readonly serverUrl: string;
  /**
   * This app's origin as the server addresses it, such as `http://127.0.0.1:8080`. If you give a list, any origin in it
   * is accepted.
   */
  readonly audience: string | readonly string[];
}

const BEARER_TOKEN = /^Bearer ([\w-]+)\.([\w-]+)\.([\w-]+)$/;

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
  const [, head, payload, signature] = BEARER_TOKEN.exec(authorization ?? "") ?? [];
  if (!task || !head || !payload || !signature) return undefined;
  const claims = decode(payload);
  if (!claimsMatch(claims, task, options)) return undefined;
  // The algorithm follows from the key. The token's `alg` is ignored, because a forger could choose it.
  const key = await publicKey(options.serverUrl, decode(head).kid);
  const isSigned = key && verify("sha256", Buffer.from(`${head}.${payload}`), key, Buffer.from(signature, "base64url"));
  if (!isSigned) return undefined;
  const received = body ?? (await unreadBodyOf(request));
  if (received !== undefined && claims.body_sha256 !== sha256(received).toString("base64url")) return undefined;
  // A server of version 0.1.0 signs no tag, and lets a task set the tag's header itself.
  const { tag: _, ...untagged } = task;
  return claims.tag === undefined ? untagged : task;
}

/** Reads a copy of a Fetch request's body, so that the handler can still read its own. */
async function unreadBodyOf(request: PushRequest): Promise<Uint8Array | undefined> {
  if (!("bodyUsed" in request) || request.bodyUsed) return undefined;
  return new Uint8Array(await (request as Request).clone().arrayBuffer());
}

function claimsMatch(claims: Record<string, unknown>, task: TaskHeaders, { audience }: VerifyOptions): boolean {
  return (
    Date.now() / 1000 < (typeof claims.exp === "number" ? claims.exp : 0) &&
    [audience].flat().some((url) => new URL(url).origin === claims.aud) &&
    claims.queue === task.queue &&
    claims.task === task.name &&
    claims.namespace === task.namespace &&
    (claims.tag === undefined || claims.tag === (task.tag ?? ""))
  );
}

/** Decodes one segment of a token. Returns an empty object if the segment is not JSON. */
function decode(segment: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(Buffer.from(segment, "base64url").toString()));
  } catch {
    return {};
  }
}
