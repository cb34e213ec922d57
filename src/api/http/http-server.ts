import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { cannotListen, type Listener, type ListenOptions } from "../listener.js";

export async function serveHttp({ host, port }: ListenOptions): Promise<Listener> {
  const server = createServer((request, response) => {
    const isHealth = request.url?.split("?")[0] === "/healthz";
    response.writeHead(isHealth ? 200 : 404, { "content-type": "text/plain" }).end(isHealth ? "ok\n" : "not found\n");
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
