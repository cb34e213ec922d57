import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import type { History } from "./history.js";
import { PUSH } from "./run.js";
import type { SeededRandom } from "./seeded-random.js";

export interface Handler {
  readonly url: string;
  /** Takes the requests of workflows' tasks. */
  onWorkflowTask?(body: string, request: IncomingMessage, response: ServerResponse): Promise<void>;
  close(): void;
}

/** An outage is a run of 503s. It is long enough for a queue to back off, and now and then to lose a probe. */
const OUTAGE = { everyMs: [4000, 12_000], lastsMs: [200, 1500] } as const;

/** A push handler that is sometimes slow, sometimes fails, and has outages. */
export async function startHandler(history: History, random: SeededRandom): Promise<Handler> {
  let outage = { start: 0, end: 0 };
  function isOut(now: number): boolean {
    if (now >= outage.end) {
      const start = now + random.between(...OUTAGE.everyMs);
      outage = { start, end: start + random.between(...OUTAGE.lastsMs) };
    }
    return now >= outage.start;
  }

  const server = createServer(async (request, response) => {
    const body = await text(request).catch(() => undefined);
    if (body === undefined) return;
    if (request.headers["x-leasehold-workflow"]) return handler.onWorkflowTask?.(body, request, response);
    if (random.percent(10)) await sleep(random.between(1, 200));
    const status = isOut(Date.now()) ? 503 : random.percent(15) ? 500 : 200;
    history.deliveries.push({
      task: Number.parseInt(body, 10),
      name: `${PUSH}/${request.headers["x-appengine-taskname"]}`,
      status,
    });
    response.writeHead(status).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const handler: Handler = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => server.close().closeAllConnections(),
  };
  return handler;
}
