import { startNginx } from "./nginx.js";
import { openSilentLink, type SilentLink } from "./silent-link.js";

/** A way from a worker to the servers, with a link somewhere on it that can go silent. */
export interface Route {
  readonly address: string;
  readonly link: SilentLink;
}

export interface Network {
  /** The link is in front of nginx on the first route, and behind nginx on the second. The third has no nginx. */
  readonly routes: readonly Route[];
  /** The address of nginx, with no link that goes silent. */
  readonly healthyAddress: string;
  close(): Promise<void>;
}

export async function openNetwork(servers: readonly string[]): Promise<Network> {
  const nginx = await startNginx(servers);
  const targets = [nginx.address, servers[0], servers[servers.length - 1]];
  const [inFront, behind, direct] = await Promise.all(targets.map((target) => openSilentLink(target)));
  const secondNginx = await startNginx([behind.address]);
  return {
    routes: [
      { address: inFront.address, link: inFront },
      { address: secondNginx.address, link: behind },
      { address: direct.address, link: direct },
    ],
    healthyAddress: nginx.address,
    async close() {
      for (const link of [inFront, behind, direct]) link.close();
      await Promise.all([nginx.stop(), secondNginx.stop()]);
    },
  };
}
