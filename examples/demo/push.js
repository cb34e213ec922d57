import assert from "node:assert/strict";
import { on } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { heading, say } from "./narrator.js";

const FAILURES = 3;

/** Plays the web app: `app` is the HTTP server that the queue's target points at. */
export async function showBackoff(client, app) {
  heading("2. Push: the web app fails, the server backs off and retries until it succeeds");

  const queue = client.queue("emails");
  const signal = AbortSignal.timeout(30_000);
  const requests = on(app, "request", { signal });
  await queue.enqueue({ url: "/send-welcome", params: { user: "42" } });
  say("producer", `adds a task to the queue "${queue.name}", whose backoff starts at 0.5 s and doubles`);

  let failedAt;
  for await (const [request, response] of requests) {
    const retry = Number(request.headers["x-appengine-taskretrycount"]);
    const when =
      retry === 0 ? "first attempt" : `retry ${retry}, ${((Date.now() - failedAt) / 1000).toFixed(1)} s later`;
    const status = retry < FAILURES ? 500 : 200;
    response.writeHead(status).end();
    say("web app", `gets ${request.method} ${request.url} (${when}) and answers ${status} ${response.statusMessage}`);
    if (status === 200) break;
    failedAt = Date.now();
  }

  while ((await queue.get()).stats.tasks > 0) await sleep(20, undefined, { signal });
  assert.equal((await client.getStorage()).usedBytes, 0);
  say("server", "deletes the task; both queues are empty");
}
