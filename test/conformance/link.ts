import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export interface Link {
  readonly port: number;
  /** From now on nothing gets through, and the worker is not told. The server sees its connections end. */
  silence(): void;
  /** New connections work again. Those that went silent stay so, as behind a NAT gateway that has forgotten them. */
  restore(): void;
  close(): void;
}

/** The network between a worker and one port of the server. */
export async function openLink(serverPort: number): Promise<Link> {
  const sockets = new Set<Socket>();
  const live = new Map<Socket, Socket>();
  let isSilent = false;
  const server = createServer({ noDelay: true }, (near) => {
    sockets.add(near.on("error", () => {}));
    if (isSilent) return void near.resume();
    const far = connect({ port: serverPort, host: "127.0.0.1", noDelay: true }).on("error", () => near.destroy());
    live.set(near, far);
    near.on("close", () => far.destroy());
    near.pipe(far).pipe(near);
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    port: (server.address() as AddressInfo).port,
    silence() {
      isSilent = true;
      for (const [near, far] of live) {
        near.unpipe().resume();
        far.unpipe().destroy();
      }
      live.clear();
    },
    restore() {
      isSilent = false;
    },
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
