import { type ServerOptions, settingsOf } from "./config/options.js";
import { createLog, launch, type Server } from "./embedding/launch.js";

export type { Server, ServerOptions };

/**
 * Runs a server in this process. The server reads only the files and environment variables that it is given, and
 * installs no signal handlers.
 */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const settings = await settingsOf(options);
  return launch(settings, createLog(settings, process.stderr));
}
