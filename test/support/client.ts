import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { onTestFinished } from "vitest";
import { type ClientOptions, Leasehold, LeaseholdError } from "../../src/client/index.js";
import { openProxy, type TcpProxy } from "./proxy.js";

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

/** A proxy that is closed when the test ends. */
export async function startProxy(target: () => string): Promise<TcpProxy> {
  const proxy = await openProxy(target);
  onTestFinished(proxy.close);
  return proxy;
}
