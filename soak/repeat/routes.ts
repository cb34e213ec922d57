import { setTimeout as sleep } from "node:timers/promises";
import { openProxy } from "../../test/support/proxy.js";
import type { SeededRandom } from "../seeded-random.js";
import { startNginx } from "../work/nginx.js";
import { openSilentLink } from "../work/silent-link.js";

/** The ways from a producer to the servers. Each has links that fail, besides the faults of the whole soak. */
export const ROUTES = {
  direct: { nginx: "none", fault: "cut" },
  "cut off from nginx": { nginx: "after the links", fault: "cut" },
  "cut off behind nginx": { nginx: "before the links", fault: "cut" },
  "silenced behind nginx": { nginx: "before the links", fault: "silence" },
} as const;

export type RouteName = keyof typeof ROUTES;

export interface Route {
  readonly addresses: readonly string[];
  /** Makes the links fail once, and then leaves the client time to recover. */
  disturb(random: SeededRandom, signal: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

/** A client needs 15 seconds to give up a silent link. */
const SILENCE_MS = 20_000;

/** `onSent` is given all that passes the links towards the servers. */
export async function openRoute(
  name: RouteName,
  servers: readonly string[],
  onSent: (data: Buffer) => void,
): Promise<Route> {
  const { nginx, fault } = ROUTES[name];
  const after = nginx === "after the links" ? await startNginx(servers) : undefined;
  const proxies = await Promise.all((after ? [after.address] : servers).map((target) => openProxy(() => target)));
  const links = await Promise.all(proxies.map(({ address }) => openSilentLink(address, onSent)));
  const entrances = links.map(({ address }) => address);
  const before = nginx === "before the links" ? await startNginx(entrances) : undefined;
  return {
    addresses: before ? [before.address] : entrances,
    async disturb(random, signal) {
      const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {});
      await pause(random.between(500, 2500));
      // Responses pile up first, so that many batches are stored and never acknowledged.
      for (const proxy of proxies) proxy.hold();
      await pause(random.between(50, 400));
      if (fault === "silence") for (const link of links) link.silence();
      for (const proxy of proxies) proxy.cut();
      if (fault === "silence") await pause(SILENCE_MS);
      for (const link of links) link.cutSilent();
    },
    async close() {
      for (const each of [...links, ...proxies]) each.close();
      await (before ?? after)?.stop();
    },
  };
}
