import type { Command } from "commander";
import { positiveSeconds } from "../flag-values.js";
import { type CommandOutput, print, type Terminal } from "../terminal.js";
import type { Remote, RemoteFlags } from "./connect.js";

const MORE_HELP = `
The token is taken from LEASEHOLD_TOKEN. In place of the flags, you can set LEASEHOLD_ADDRESS,
LEASEHOLD_TLS=true, LEASEHOLD_CA, LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY.`;

/** The body of a command. It resolves with the output to print, or with `undefined` if it wrote its own output. */
type Action<Args extends unknown[]> = (remote: Remote, ...args: Args) => Promise<CommandOutput | undefined>;

/** Adds a subcommand whose first argument is a queue's name. */
export function queueCommand(parent: Command, name: string, description: string): Command {
  return parent.command(name).description(description).argument("<QUEUE>");
}

/** Works like `asClient`, for a command whose output can be printed as JSON. */
export function onServer<Args extends unknown[]>(command: Command, terminal: Terminal, action: Action<Args>): void {
  asClient(command.option("--json", "print JSON, for scripts"), terminal, action);
}

/** Makes `command` a client of a running server. `action` gets the command's arguments, and then its flags. */
export function asClient<Args extends unknown[]>(command: Command, terminal: Terminal, action: Action<Args>): void {
  command
    .optionsGroup("Connection:")
    .option("--address <HOST:PORT>", "the server's gRPC port, or several with commas (default: 127.0.0.1:8123)")
    .option("--tls", "connect with TLS")
    .option("--ca <FILE>", "connect with TLS, and trust these certificates")
    .option("--cert <FILE>", "connect with TLS, and show this client certificate")
    .option("--key <FILE>", "the client certificate's private key")
    .option("--timeout <SECONDS>", "how long to wait for an answer (default: 20; 3600 for long work)", positiveSeconds)
    .addHelpText("after", MORE_HELP)
    .action(async (...args: unknown[]) => {
      const flags = command.opts<RemoteFlags & { json?: boolean }>();
      // The client is imported only here, so that other commands do not wait for gRPC to load.
      const { withRemote } = await import("./connect.js");
      const output = await withRemote(flags, terminal, (remote) => action(remote, ...(args as Args)));
      if (output !== undefined) print(terminal, output, flags.json);
    });
}
