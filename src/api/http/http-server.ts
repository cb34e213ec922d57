import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { messageOf } from "../../core/errors.js";
import { cannotListen, type Listener, type ListenOptions } from "../listener.js";
import { answerBy, type Route, text } from "./routes.js";

export async function serveHttp(routes: readonly Route[], options: ListenOptions): Promise<Listener> {
  const { host, port, health, log } = options;
  const all: Route[] = [
    { method: "GET", path: "/healthz", answer: () => (health.serving ? text(200, "ok") : text(503, "not serving")) },
    ...routes,
  ];
  const server = createServer(async (request, response) => {
    const { status, headers, body } = await answerBy(all, request).catch((error: unknown) => {
      if (!health.serving) return text(503, "not serving");
      log.error({ cause: messageOf(error) }, "an HTTP request failed");
      return text(500, "internal error");
    });
    response.writeHead(status, headers).end(body);
  });
  await once(server.listen(port, host), "listening").catch((error: Error) => {
    throw cannotListen("HTTP", host, port, error);
  });
  return {
    port: (server.address() as AddressInfo).port,
    async close(): Promise<void> {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
