import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { onTestFinished } from "vitest";
import { type ClientOptions, Leasehold, LeaseholdError } from "../../src/client/index.js";

/** A client that is closed when the test ends. */
export function clientOf(address: string | string[], options: ClientOptions = {}): Leasehold {
  const client = new Leasehold({ address, ...options });
  onTestFinished(() => client.close());
  return client;
}

/** The error that a call fails with. */
export async function errorOf(call: Promise<unknown>): Promise<LeaseholdError> {
  const error = await call.then(
    () => new Error("the call succeeded"),
    (failure) => failure,
  );
  if (error instanceof LeaseholdError) return error;
  throw error;
}

/** An address on loopback where nothing listens. */
export async function deadAddress(): Promise<string> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return `127.0.0.1:${port}`;
}

export interface Proxy {
  readonly address: string;
  /** Holds back what the server sends, until `release` or `cut`. */
  hold(): void;
  release(): void;
  /** Breaks the connections that are open. New ones work. */
  cut(): void;
}

/** Stands between a client and whichever server `target` names at the time. */
export async function startProxy(target: () => string): Promise<Proxy> {
  const pairs = new Set<{ near: Socket; far: Socket }>();
  const server = createServer((near) => {
    const [host, port] = target().split(":");
    const pair = { near: near.setNoDelay(), far: connect(Number(port), host).setNoDelay() };
    pairs.add(pair);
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
  onTestFinished(() => {
    server.close();
    cut();
  });
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    hold() {
      for (const { near, far } of pairs) far.unpipe(near);
    },
    release() {
      for (const { near, far } of pairs) far.pipe(near);
    },
    cut,
  };
}
