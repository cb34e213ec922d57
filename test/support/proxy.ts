import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export interface TcpProxy {
  readonly address: string;
  /** Holds back what the server sends, until `release` or `cut`. */
  hold(): void;
  release(): void;
  /** Breaks the connections that are open. New ones work. */
  cut(): void;
  close(): void;
}

/** Stands between a client and whichever server `target` names at the time. */
export async function openProxy(target: () => string): Promise<TcpProxy> {
  const pairs = new Set<{ near: Socket; far: Socket }>();
  const server = createServer((near) => {
    const [host, port] = target().split(":");
    const pair = { near: near.setNoDelay(), far: connect(Number(port), host).setNoDelay() };
    pairs.add(pair);
    near.once("close", () => pairs.delete(pair));
    near.pipe(pair.far).pipe(near);
    for (const socket of [near, pair.far]) {
      socket.on("error", () => {
        near.destroy();
        pair.far.destroy();
      });
    }
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const cut = () => {
    for (const { near, far } of pairs) for (const socket of [near, far]) socket.destroy();
    pairs.clear();
  };
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    hold() {
      for (const { near, far } of pairs) far.unpipe(near);
    },
    release() {
      for (const { near, far } of pairs) far.pipe(near);
    },
    cut,
    close() {
      server.close();
      cut();
    },
  };
}
