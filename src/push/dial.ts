import type { LookupAddress } from "node:dns";
import { EventEmitter, once } from "node:events";
import type { ClientRequest } from "node:http";
import { connect, type Socket } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import { setTimeout as sleep } from "node:timers/promises";
import { HttpsProxyAgent } from "https-proxy-agent";
import { SPARE_SOCKETS } from "../backpressure/push-budget.js";
import { portOf, withoutBrackets } from "../core/push/url-guard.js";
import { lookupHost } from "./host-lookup.js";

/** How long one of a host's addresses is tried alone, before the next is tried beside it. */
const HEAD_START_MS = 250;

let pendingAttempts = 0;

/** Opens a TCP connection to a URL's host, or a tunnel to it through `proxy`. Aborting `signal` closes it. */
export function dial(to: URL, proxy: URL | undefined, signal: AbortSignal): Promise<Socket> {
  return firstToConnect(proxy ?? to, signal, async ({ address: host, family }, signal) => {
    if (proxy !== undefined) return tunnel(to, proxy, family === 6 ? `[${host}]` : host, signal);
    const socket = connect({ host, port: portOf(to), signal });
    await once(socket, "connect");
    return socket;
  });
}

/** Returns the header that carries the credentials in a proxy's URL, if it has any. */
export function proxyHeaders({ username, password }: URL): Record<string, string> {
  const credentials = Buffer.from(percentDecode(`${username}:${password}`)).toString("base64");
  return username || password ? { "Proxy-Authorization": `Basic ${credentials}` } : {};
}

async function tunnel(to: URL, proxy: URL, proxyAddress: string, signal: AbortSignal): Promise<Socket> {
  // The library gets the credentials as a header, because its debug output shows the proxy's URL.
  const agent = new HttpsProxyAgent(`http://${proxyAddress}:${portOf(proxy)}`, {
    signal,
    headers: proxyHeaders(proxy),
  });
  let status = 0;
  // It reports the proxy's response as an event of a request, but a pooled connection belongs to no one request.
  const events = new EventEmitter().on("proxyConnect", ({ statusCode }) => (status = statusCode));
  const target = { host: withoutBrackets(to.hostname), port: portOf(to), secureEndpoint: false } as const;
  const socket = await agent.connect(events as ClientRequest, target);
  if (status !== 200) throw new Error(`push_proxy refused a tunnel to ${to.host} with HTTP ${status}`);
  return socket;
}

/**
 * Races a host's addresses, as RFC 8305 describes. Node's own `autoSelectFamily` gives up on one address when it starts
 * on the next, so it either cannot reach a host that is slow to accept, or waits long at every dead address.
 */
async function firstToConnect(
  { hostname }: URL,
  signal: AbortSignal,
  attempt: (address: LookupAddress, signal: AbortSignal) => Promise<Socket>,
): Promise<Socket> {
  const addresses = await lookupHost(withoutBrackets(hostname));
  const stops = addresses.map(() => new AbortController());
  const stopAllBut = (kept?: AbortController): void => {
    for (const stop of stops) if (stop !== kept) stop.abort();
  };
  signal.throwIfAborted();
  signal.addEventListener("abort", () => stopAllBut());
  const attempts: Promise<Socket>[] = [];
  for (const [index, stop] of stops.entries()) {
    if (stop.signal.aborted) break;
    pendingAttempts++;
    const connected = attempt(addresses[index] as LookupAddress, stop.signal).finally(() => pendingAttempts--);
    attempts.push(connected);
    const ended = connected.then(() => stopAllBut(stop)).catch(() => {});
    if (index === stops.length - 1) break;
    await Promise.race([ended, sleep(HEAD_START_MS)]);
    if (pendingAttempts >= SPARE_SOCKETS) await ended;
  }
  return Promise.any(attempts).catch(({ errors }: AggregateError) => {
    throw new Error(errors.map(({ message }) => message).join("; "));
  });
}
