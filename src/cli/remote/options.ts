import { addressesIn, DEFAULT_ADDRESS, splitAddresses, tokenIn, withTlsVariables } from "../../client/environment.js";
import { LeaseholdError } from "../../client/error.js";
import * as check from "../../client/shapes.js";
import type { ClientOptions } from "../../client/types.js";
import { UsageError } from "../../config/settings.js";
import { loadFile, textOf } from "../../config/syntax/source.js";
import { printable, quote } from "../../core/text.js";
import type { Terminal } from "../terminal.js";

export interface RemoteFlags {
  readonly address?: string;
  readonly tls?: boolean;
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
  readonly timeout?: number;
}

/** Builds the client's options. A flag takes priority over the matching environment variable. */
export async function clientOptions(
  flags: RemoteFlags,
  env: Terminal["env"],
): Promise<ClientOptions & { address: string[] }> {
  const addresses = flags.address === undefined ? addressesIn(env) : splitAddresses(flags.address);
  try {
    return {
      address: addresses.map(checkedAddress),
      token: tokenIn(env),
      tls: await tlsOptions(flags, env),
      timeoutSeconds: flags.timeout,
    };
  } catch (error) {
    throw error instanceof LeaseholdError ? asUsageError(error) : error;
  }
}

/** Rewords the client's complaint about one of its options for a user who gave a flag or a variable. */
export function asUsageError({ message }: Error): UsageError {
  return new UsageError(printable(message.replace(/^\w+: /, "").replace(/^options\.tls/, "the client certificate")));
}

function checkedAddress(address: string): string {
  try {
    check.addresses(address, "address");
    return address;
  } catch {
    throw new UsageError(`the address must be HOST:PORT, such as ${DEFAULT_ADDRESS}, not ${quote(address)}`);
  }
}

async function tlsOptions(flags: RemoteFlags, env: Terminal["env"]): Promise<ClientOptions["tls"]> {
  const paths = withTlsVariables(flags.tls, flags, env, (path) => path);
  if (typeof paths === "boolean") return paths;
  const [ca, cert, key] = await Promise.all(
    [paths.ca, paths.cert, paths.key].map((path) => (path ? loadFile(path).then(textOf) : undefined)),
  );
  if (!cert !== !key) throw new UsageError("a client certificate needs both --cert and --key");
  return { ca, cert, key };
}
