import { fork } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { fillAndDrain } from "../support/cycle.js";
import { NEWER_NODE } from "../support/programs.js";
import type { InProcessSystem, System, Workload } from "./system.js";

// Some peers do not run on every Node that Leasehold does. Each of those runs in a process of its own, with this file as
// its program, and is timed there by the same code as the others.

type Request = { workload: Workload; count: number } | "remaining" | "stop";

/** The file, which is in this folder, exports `start(): Promise<InProcessSystem>`. */
function onNewerNode(name: string, file: string): System {
  return {
    name,
    needs: NEWER_NODE,
    async start() {
      const child = fork(fileURLToPath(import.meta.url), [name, file], { execPath: NEWER_NODE });
      const exited = once(child, "exit");
      async function response(): Promise<number> {
        const [value] = await Promise.race([once(child, "message"), exited]);
        if (!child.connected) throw new Error(`${name} has failed`);
        return value;
      }
      const ask = (request: Request): Promise<number> => {
        child.send(request);
        return response();
      };
      await response();
      return {
        fillAndDrain: (workload, count) => ask({ workload, count }),
        remaining: () => ask("remaining"),
        async stop() {
          child.send("stop" satisfies Request);
          await exited;
        },
      };
    },
  };
}

export const graphileWorker = onNewerNode("Graphile Worker", "./graphile-worker.js");
export const pgBoss = onNewerNode("pg-boss", "./pg-boss.js");

async function serve(name: string, file: string): Promise<void> {
  const system: InProcessSystem = await (await import(file)).start();
  process.on("disconnect", () => process.exit(1));
  process.on("message", async (request: Request) => {
    if (request === "stop") return system.stop().then(() => process.exit());
    if (request === "remaining") return process.send?.(await system.remaining());
    return process.send?.(await fillAndDrain(name, system, request.workload, request.count));
  });
  process.send?.(0);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) await serve(process.argv[2], process.argv[3]);
