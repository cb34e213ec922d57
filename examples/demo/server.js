import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";

const pathTo = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/** Runs `leasehold serve` on free ports, with nothing kept on disk and none of the user's own settings. */
export async function startServer(appUrl) {
  const flags = ["--queues", "queue.yaml", "--store", ":memory:", "--port", "0", "--http-port", "0"];
  const server = spawn(
    process.execPath,
    [pathTo("../../dist/src/cli/main.js"), "serve", ...flags, "--service", `mailer=${appUrl}`],
    { cwd: pathTo("."), env: {}, stdio: ["ignore", "pipe", "pipe"] },
  );
  const log = text(server.stderr);
  const exited = once(server, "exit");
  const stop = async () => {
    server.kill();
    await exited;
  };
  process.once("SIGTERM", () => stop().then(() => process.exit(1)));

  for await (const line of createInterface(server.stdout)) {
    const address = /gRPC on (\S+)/.exec(line)?.[1];
    if (address) return { address, stop };
  }
  throw new Error(`The server did not start:\n${await log}`);
}
