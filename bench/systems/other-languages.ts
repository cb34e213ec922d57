import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { startLeasehold } from "../support/server.js";
import { JOBS } from "./leasehold.js";
import type { RunningSystem } from "./system.js";

// Each of these clients is a program of its own. It reads lines of "CALLERS BATCH COUNT". For each line it fills the
// queue and drains it, checks that every task came out once, and prints how many milliseconds that took.

export const inClone = (path: string): string => fileURLToPath(new URL(`../../${path}`, import.meta.url));

type Variables = Readonly<Record<string, string>>;

/** Starts a client program for a server that is running. Stopping the result stops both. */
export function startClient(
  [command, ...args]: readonly string[],
  variables: Variables,
  server: Pick<RunningSystem, "remaining" | "stop">,
): RunningSystem {
  const env = { ...process.env, ...variables };
  const client = spawn(command, args, { env, stdio: ["pipe", "pipe", "inherit"] });
  const lines = createInterface({ input: client.stdout })[Symbol.asyncIterator]();
  return {
    async fillAndDrain({ callers, batch }, count) {
      client.stdin.write(`${callers} ${batch} ${count}\n`);
      const { value, done } = await lines.next();
      if (done) throw new Error(`${command} has failed`);
      return Number(value);
    },
    remaining: server.remaining,
    async stop() {
      client.stdin.end();
      if (client.exitCode === null) await once(client, "exit");
      await server.stop();
    },
  };
}

export async function startWithLeasehold(
  commandFor: (server: Awaited<ReturnType<typeof startLeasehold>>) => readonly string[],
  variables: Variables = {},
): Promise<RunningSystem> {
  const server = await startLeasehold([JOBS]);
  return startClient(commandFor(server), variables, {
    remaining: async () => (await server.client.queue(JOBS.name).get()).stats.tasks,
    stop: () => server.stop(),
  });
}
