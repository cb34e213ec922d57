import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { deadAddress } from "./client.js";
import { NGINX, nginxArguments, nginxConfig } from "./nginx-command.js";
import { scratchDirectory } from "./process.js";

export interface Nginx {
  /** Its loopback address, as HOST:PORT. */
  readonly address: string;
  /** The lines of its error log that report an error. */
  errors(): string[];
  /** Reloads the configuration, as `nginx -s reload` does. */
  reload(): void;
  /** How many worker processes have exited, which those of an earlier configuration do once they have no calls. */
  exitedWorkers(): number;
}

/** Runs nginx as `runNginx` does, and returns its address. */
export async function startNginx(httpBlock: (address: string) => string): Promise<string> {
  return (await runNginx(httpBlock)).address;
}

/**
 * Runs nginx until the test ends. `httpBlock` is given a free address on loopback, and returns the contents of the
 * configuration's `http` block. `files` are put beside the configuration.
 */
export async function runNginx(
  httpBlock: (address: string) => string,
  files: Record<string, string> = {},
): Promise<Nginx> {
  const address = await deadAddress();
  const prefix = scratchDirectory();
  const config = nginxConfig("error_log stderr notice;", httpBlock(address));
  for (const [name, text] of Object.entries({ ...files, "nginx.conf": config }))
    writeFileSync(join(prefix, name), text);
  const child = spawn(NGINX ?? "nginx", nginxArguments(prefix), {
    stdio: ["ignore", "ignore", "pipe"],
  });
  // SIGTERM makes it end its workers too.
  onTestFinished(async () => {
    if (child.kill("SIGTERM")) await once(child, "exit");
  });
  let log = "";
  await new Promise<void>((resolve, reject) => {
    child.stderr.on("data", (text) => {
      log += text;
      if (/start worker process \d/.test(log)) resolve();
    });
    child.once("error", reject).once("close", () => reject(new Error(`nginx ended:\n${log}`)));
  });
  return {
    address,
    errors: () => log.match(/\[(error|crit|alert|emerg)\].*/g) ?? [],
    reload: () => void child.kill("SIGHUP"),
    exitedWorkers: () => log.match(/worker process \d+ exited/g)?.length ?? 0,
  };
}
