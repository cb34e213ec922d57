import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import type { Leasehold } from "../../dist/src/client/index.js";
import { end, outputOf, run, scratchFolder } from "../../test/support/children.js";

export interface Server {
  readonly address: string;
  readonly httpUrl: string;
  readonly appEngineAddress: string | undefined;
  readonly client: Leasehold;
  readonly folder: string;
  /** From the start of the process to its first response. */
  readonly startMs: number;
  peakResidentBytes(): number;
  /** Makes the peak start again from what is resident now. */
  resetPeak(): void;
  cpuSeconds(): number;
  /** The size of the store on disk, without its write-ahead log. */
  storeBytes(): Promise<number>;
  stop(): Promise<void>;
}

export interface ServerOptions {
  readonly flags?: readonly string[];
  readonly folder?: string;
  /** The built clone whose server and client to use. The default is this one. */
  readonly clone?: string;
}

const THIS_CLONE = fileURLToPath(new URL("../..", import.meta.url));

/** The built command in a process of its own, with default settings but for the storage limit. */
export async function startLeasehold(
  queues: readonly object[],
  { flags = [], folder = scratchFolder(), clone = THIS_CLONE }: ServerOptions = {},
): Promise<Server> {
  const exported = await import(pathToFileURL(resolve(clone, "dist/src/client/index.js")).href);
  writeFileSync(join(folder, "queue.yaml"), JSON.stringify({ total_storage_limit: "10G", queue: queues }));
  const started = performance.now();
  const serve = [
    resolve(clone, "dist/src/cli/main.js"),
    "serve",
    "--port=0",
    "--http-port=0",
    "--log-level=warn",
    ...flags,
  ];
  const child = run(process.execPath, serve, folder);
  const [, address, httpUrl, appEngineAddress] = await outputOf(
    child,
    /gRPC on (\S+) and HTTP on (\S+)(?:\n.* on (\S+))?/,
  );
  const client: Leasehold = new exported.Leasehold({ address });
  await client.getStorage();
  const proc = (file: string): string => readFileSync(`/proc/${child.pid}/${file}`, "utf8");
  return {
    address,
    httpUrl,
    appEngineAddress,
    client,
    folder,
    startMs: performance.now() - started,
    peakResidentBytes: () => Number(/VmHWM:\s*(\d+)/.exec(proc("status"))?.[1]) * 1024,
    resetPeak: () => writeFileSync(`/proc/${child.pid}/clear_refs`, "5"),
    cpuSeconds() {
      const [user, system] = proc("stat").split(" ").slice(13, 15);
      return (Number(user) + Number(system)) / 100;
    },
    storeBytes: async () => statSync(join(folder, "leasehold.db")).size,
    async stop() {
      await client.close();
      await end(child);
    },
  };
}
