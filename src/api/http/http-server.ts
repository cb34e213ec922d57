import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { cannotListen, type Listener, type ListenOptions } from "../listener.js";

export async function serveHttp({ host, port, health }: ListenOptions): Promise<Listener> {
  const server = createServer((request, response) => {
    const answer = (status: number, text: string): void => {
      response.writeHead(status, { "content-type": "text/plain" }).end(`${text}\n`);
    };
    if (request.url?.split("?")[0] !== "/healthz") answer(404, "not found");
    else if (health.serving) answer(200, "ok");
    else answer(503, "not serving");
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
