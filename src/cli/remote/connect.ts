import {
  addressesIn,
  connectionSettings,
  DEFAULT_ADDRESS,
  splitAddresses,
  tokenIn,
  withTlsVariables,
} from "../../client/environment.js";
import { detailOf, LeaseholdError } from "../../client/error.js";
import { backupPieces, Leasehold } from "../../client/leasehold.js";
import * as check from "../../client/shapes.js";
import { Connection, Unreachable } from "../../client/transport/connection.js";
import type { CallOptions, ClientOptions } from "../../client/types.js";
import { loadFile } from "../../config/load-file.js";
import { SetupError, UsageError } from "../../core/errors.js";
import { printable, quote } from "../../core/text.js";
import type { Terminal } from "../terminal.js";

const LONG_CALL_SECONDS = 3600;

/** What a command needs to work with a running server: a client, and the user's terminal. */
export interface Remote {
  readonly client: Leasehold;
  readonly terminal: Terminal;
  /** Options with a longer default timeout, for calls that take longer as the backlog grows. */
  readonly longCallOptions: CallOptions;
  backupPieces(): ReturnType<typeof backupPieces>;
}

export async function withRemote<T>(
  flags: RemoteFlags,
  terminal: Terminal,
  work: (remote: Remote) => Promise<T>,
): Promise<T> {
  const options = await clientOptions(flags, terminal.env);
  let client: Leasehold;
  try {
    client = new Leasehold(options);
  } catch (error) {
    throw asUsageError(error as Error);
  }
  const connection = new Connection(connectionSettings(options, terminal.env));
  try {
    await reach(connection, Boolean(options.tls));
    const longCallOptions = { timeoutSeconds: options.timeoutSeconds ?? LONG_CALL_SECONDS };
    return await work({ client, terminal, longCallOptions, backupPieces: () => backupPieces(connection) });
  } catch (error) {
    if (!(error instanceof LeaseholdError)) throw error;
    const advice = error.reason === "UNAUTHENTICATED" ? "\nSet LEASEHOLD_TOKEN to a token that the server knows." : "";
    throw new SetupError(printable(error.message) + advice, { cause: error });
  } finally {
    connection.close();
    await client.close();
  }
}

/**
 * Throws if nothing takes a connection. The client library would wait for the server to start, but a
 * person at a terminal should see the failure at once.
 */
async function reach(connection: Connection, usesTls: boolean): Promise<void> {
  const error: unknown = await connection.connect().catch((failure: unknown) => failure);
  if (!(error instanceof Unreachable)) return;
  const failure = printable(detailOf(error));
  const tlsAdvice = usesTls
    ? "it serves TLS, and --ca and --cert suit it"
    : "it does not serve TLS (if it does, add --tls)";
  throw new SetupError(`${failure}\nCheck that it runs, that --address names its gRPC port, and that ${tlsAdvice}.`);
}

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
function asUsageError({ message }: Error): UsageError {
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
  const { textOf } = await import("../../config/syntax/source.js");
  const [ca, cert, key] = await Promise.all(
    [paths.ca, paths.cert, paths.key].map((path) => (path ? loadFile(path).then(textOf) : undefined)),
  );
  if (!cert !== !key) throw new UsageError("a client certificate needs both --cert and --key");
  return { ca, cert, key };
}
