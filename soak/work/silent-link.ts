import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

export interface SilentLink {
  readonly address: string;
  /** The open connections pass on nothing more, not even that one side has closed. New connections work. */
  silence(): void;
  /** Breaks the silent connections, so that the end of a run need not wait for the clients' timeouts. */
  cutSilent(): void;
  close(): void;
}

/** `onSent` is given all that is passed on to the target. */
export async function openSilentLink(target: string, onSent?: (data: Buffer) => void): Promise<SilentLink> {
  const [host, port] = target.split(":");
  const open = new Set<Socket>();
  const silent = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true }, (near) => {
    const far = connect({ host, port: Number(port), allowHalfOpen: true });
    near.on("data", (data) => silent.has(near) || onSent?.(data));
    for (const [from, to] of [[near, far] as const, [far, near] as const]) {
      open.add(from.setNoDelay());
      from.on("error", () => {});
      from.on("data", (data) => silent.has(from) || to.write(data));
      // Nothing can reach a silent connection's peer, so its socket can go once that peer has left.
      from.on("end", () => (silent.has(from) ? from.destroy() : to.end()));
      from.on("close", () => {
        open.delete(from);
        if (!silent.delete(from)) to.destroySoon();
      });
    }
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    silence() {
      for (const socket of open) silent.add(socket);
    },
    cutSilent() {
      for (const socket of silent) socket.destroy();
    },
    close() {
      server.close();
      for (const socket of open) socket.destroy();
    },
  };
}
