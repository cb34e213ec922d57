import { expect, onTestFinished, vi } from "vitest";
import { type ClientOptions, Leasehold, LeaseholdError } from "../../src/client/index.js";
import { freePort } from "./postgres-instance.js";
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

/** Stops the wall clock until the test ends, so that a client trusts its open streams however busy the machine is. */
export function keepStreamsFresh(): void {
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => void vi.useRealTimers());
}

/** An address on loopback where nothing listens. */
export async function deadAddress(): Promise<string> {
  return `127.0.0.1:${await freePort()}`;
}

/** A proxy that is closed when the test ends. */
export async function startProxy(target: () => string): Promise<TcpProxy> {
  const proxy = await openProxy(target);
  onTestFinished(proxy.close);
  return proxy;
}

/** Waits until the client's calls fail with this reason for not connecting, and returns the whole message. */
export async function connectionFailure(client: Leasehold, reason: string | RegExp): Promise<string> {
  let timeoutSeconds = 0.1;
  let message = "";
  const call = async () => {
    // On a busy machine, a short call can end before its attempt to connect has failed.
    timeoutSeconds *= 2;
    ({ message } = await errorOf(client.listQueues({ timeoutSeconds })));
    return message;
  };
  await expect.poll(call).toMatch(reason);
  return message;
}
