import { createHash } from "node:crypto";
import { messageOf } from "../core/errors.js";
import type { OriginNews } from "../core/push/origin-backoff.js";
import { headerValue, withoutHeader } from "../core/push/push-request.js";
import type { Log } from "../core/runtime/log.js";
import { isHttpTask, type PushRequest } from "../core/tasks/task.js";
import type { Context } from "../engine/context.js";
import type { PushLease } from "../engine/push/dispatch.js";
import type { OutgoingRequest } from "./exchange.js";
import { attemptHeaders } from "./headers.js";
import type { InFlightRequests } from "./in-flight-requests.js";
import { newsOf, progressAfter } from "./outcome.js";
import { originOfDestination, type Router, urlOfDestination } from "./routing.js";
import type { Sender } from "./sender.js";
import type { Signer } from "./signer.js";

export interface AttemptParts {
  readonly context: Context;
  readonly signer: Signer;
  readonly log: Log;
  readonly sender: Sender;
  readonly inFlightRequests: InFlightRequests;
}

/**
 * Makes one attempt at a leased task: builds its request, signs and sends it, and hands its outcome on to be stored.
 * `onNews` is told what the request has shown of its origin, if anything.
 */
export function startAttempt(
  parts: AttemptParts,
  leased: PushLease,
  router: Router,
  onNews: (news: OriginNews) => void,
): void {
  const { context, signer, log, sender, inFlightRequests } = parts;
  const { clock, sendRights, failureLog } = context;
  const { queue, task } = leased;
  const inFlight = inFlightRequests.begin(leased);
  // The cast is safe, and a destination exists, because only push tasks that have an address are leased.
  const request = sendRights.sentRequest(queue, task.request as PushRequest);
  const unsigned: OutgoingRequest = {
    destination: router.destination(queue, request),
    proxy: router.proxy,
    method: request.method,
    headers: attemptHeaders(queue, task, request),
    body: task.payload,
    startedAt: clock.now(),
    deadlineMs: request.deadlineMs,
    followsRedirects: isHttpTask(request) && !request.refusesRedirects,
    redirectRefusal: ({ origin, pathname }) => sendRights.refusal(queue, { ...request, origin, url: pathname }),
    checkLease: () => inFlightRequests.checkLease(inFlight),
    resultBody: inFlight.resultBody,
    onStart(abort) {
      inFlight.abort = abort;
    },
  };
  const send = (outgoing: OutgoingRequest): void =>
    sender.send(outgoing, (result) => {
      const progress = progressAfter(result, outgoing.startedAt, clock.now());
      if (progress.kind === "failed" && inFlight.progress.kind === "running") {
        failureLog.requestFailed(queue.name, task.name, progress);
      }
      const news = newsOf(originOfDestination(outgoing.destination), result);
      if (news !== undefined && inFlight.progress.kind === "running") onNews(news);
      inFlightRequests.end(inFlight, progress);
    });
  async function signAndSend(): Promise<void> {
    try {
      const headers = await signer.inTurn(queue.name, () => signedHeaders(signer, leased, request, unsigned));
      send({ ...unsigned, headers });
    } catch (error) {
      if (inFlight.progress.kind !== "running") return;
      log.error({ queue: queue.name, task: task.name, cause: messageOf(error) }, "cannot sign a request");
      inFlightRequests.end(inFlight, { kind: "interrupted" });
    }
  }
  if (signer.signsRequests || request.oidc !== undefined) void signAndSend();
  else send(unsigned);
}

/**
 * Returns a request's headers with up to two tokens added: the OpenID Connect token, if the task asked for one, and the
 * token that names the task, if the server signs requests.
 */
async function signedHeaders(
  signer: Signer,
  { queue, task }: PushLease,
  request: PushRequest,
  { headers: unsigned, destination }: OutgoingRequest,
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
    workflow: task.extras?.workflow?.name,
    workflow_key: task.extras?.workflow?.key,
    body_sha256: createHash("sha256").update(task.payload).digest("base64url"),
  });
  const name = headerValue(headers, "authorization") === undefined ? "Authorization" : "X-Leasehold-Authorization";
  return { ...headers, [name]: `Bearer ${token}` };
}
