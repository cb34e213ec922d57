import dns from "node:dns/promises";
import { type Host, socketPath } from "./destination.js";

/**
 * The servers that a URL's hosts stand for. A name with several addresses may cover a primary and its standbys, so each
 * address counts as a host. A name with one IPv4 and one IPv6 address is taken for one machine.
 */
export class HostList {
  readonly #found: Map<Host, Host[]>;

  constructor(hosts: readonly Host[]) {
    this.#found = new Map(hosts.map((host) => [host, [host]]));
  }

  /** A host stays the same object for as long as its name has its address. */
  get hosts(): Host[] {
    return [...this.#found.values()].flat();
  }

  /** Looks the names up. A name whose look-up fails keeps the addresses that it had. */
  async refresh(): Promise<void> {
    await Promise.allSettled([...this.#found].map(([host, known]) => this.#lookUp(host, known)));
  }

  async #lookUp(host: Host, known: readonly Host[]): Promise<void> {
    if (host.address !== undefined || socketPath(host) !== undefined) return;
    const answers = await dns.lookup(host.name, { all: true });
    const addresses = [...new Set(answers.map(({ address }) => address))];
    const isOneMachine = addresses.length === new Set(answers.map(({ family }) => family)).size;
    const hostAt = (address: string): Host => known.find((each) => each.address === address) ?? { ...host, address };
    this.#found.set(host, isOneMachine ? [host] : addresses.map(hostAt));
  }
}
