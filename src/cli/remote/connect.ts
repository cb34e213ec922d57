import { backupPieces } from "../../client/backup.js";
import { connectionSettings } from "../../client/environment.js";
import { LeaseholdError } from "../../client/error.js";
import { Leasehold } from "../../client/leasehold.js";
import { Connection } from "../../client/transport/connection.js";
import type { ServerChannel } from "../../client/transport/server-channel.js";
import type { CallOptions } from "../../client/types.js";
import { SetupError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { Terminal } from "../terminal.js";
import { asUsageError, clientOptions, type RemoteFlags } from "./options.js";

export type { RemoteFlags };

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
    const channel = await reach(connection, Boolean(options.tls));
    const longCallOptions = { timeoutSeconds: options.timeoutSeconds ?? LONG_CALL_SECONDS };
    return await work({ client, terminal, longCallOptions, backupPieces: () => backupPieces(connection, channel) });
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
 * Connects to the server, or throws without retrying. The client library would wait for the server to start, but a
 * person at a terminal should see the failure at once.
 */
async function reach(connection: Connection, usesTls: boolean): Promise<ServerChannel> {
  connection.stopPersisting();
  const channel = await new Promise<ServerChannel | undefined>((resolve) => connection.whenUp(resolve));
  if (channel !== undefined) return channel;
  const { addresses, lastFailure } = connection;
  const failure = printable(`cannot reach a server at ${addresses.join(", ")}: ${lastFailure.trim()}`);
  const tlsAdvice = usesTls
    ? "it serves TLS, and --ca and --cert suit it"
    : "it does not serve TLS (if it does, add --tls)";
  throw new SetupError(`${failure}\nCheck that it runs, that --address names its gRPC port, and that ${tlsAdvice}.`);
}
