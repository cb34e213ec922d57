import { createHash } from "node:crypto";
import { headerValue, withoutHeader } from "../core/push-request.js";
import { isHttpTask, type PushRequest } from "../core/task.js";
import type { QueuedTask } from "../engine/tasks/admission.js";
import type { HttpRequest } from "./http-request.js";
import { originOfDestination, urlOfDestination } from "./routing.js";
import type { Signer } from "./signer.js";

export function needsToken(signer: Signer, request: PushRequest): boolean {
  return signer.signsRequests || request.oidc !== undefined;
}

/**
 * Returns a request's headers with up to two tokens added: the OpenID Connect token, if the task asked for one, and the
 * token that names the task, if the server signs requests.
 */
export async function signedHeaders(
  signer: Signer,
  { queue, task }: QueuedTask,
  request: PushRequest,
  { headers: unsigned, destination }: HttpRequest,
): Promise<Record<string, string>> {
  const { oidc } = request;
  const claims = oidc && { ...oidc, audience: oidc.audience || urlOfDestination(destination) };
  const headers = claims
    ? { ...withoutHeader(unsigned, "authorization"), Authorization: `Bearer ${await signer.oidcToken(claims)}` }
    : unsigned;
  if (!signer.signsRequests) return headers;

  const aud = originOfDestination(destination);
  const token = await signer.taskToken({
    aud,
    queue: queue.name,
    task: task.name,
    // The claim has to equal the header, and an HTTP task's request has none for the namespace.
    namespace: isHttpTask(request) ? "" : task.namespace,
    tag: task.tag,
    body_sha256: createHash("sha256").update(task.payload).digest("base64url"),
  });
  const name = headerValue(headers, "authorization") === undefined ? "Authorization" : "X-Leasehold-Authorization";
  return { ...headers, [name]: `Bearer ${token}` };
}
