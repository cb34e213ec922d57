import { randomUUID } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inject } from "vitest";
import { Leasehold, type Queue, type QueueSettings } from "../../src/client/index.js";
import { createSchema } from "../support/postgres.js";
import { freePort } from "../support/postgres-instance.js";
import { type LeaseholdProcess, spawnProgram, spawnServe } from "../support/process.js";
import { openLink } from "./link.js";

// The cases run at the same time, so each has its own queues, folder and workers, and says itself when they end.

export type Defer = (cleanUp: () => void | Promise<void>) => void;

interface Ports {
  readonly grpc: number;
  readonly http: number;
}

export interface Server {
  readonly ports: Ports;
  readonly client: Leasehold;
  stop(signal: NodeJS.Signals): Promise<unknown>;
  /** Starts it again, on the same ports and store. */
  start(): Promise<void>;
}

export interface WorkerOptions {
  readonly concurrency?: number;
  readonly leaseSeconds?: number;
  readonly graceSeconds?: number;
  /** Default: the server's own. */
  readonly ports?: Ports;
}

export function newFolder(defer: Defer): string {
  const folder = mkdtempSync(join(tmpdir(), "leasehold-conformance-"));
  defer(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

export async function startServer(defer: Defer): Promise<Server> {
  const cwd = newFolder(defer);
  const ports = { grpc: await freePort(), http: await freePort() };
  const args = ["--port", String(ports.grpc), "--http-port", String(ports.http)];
  const schema = inject("store") === "postgres" ? createSchema() : undefined;
  if (schema) defer(schema.remove);
  let running: LeaseholdProcess;
  async function start() {
    running = spawnServe(args, { cwd, defer, env: schema && { LEASEHOLD_STORE: schema.location } });
    await running.printed("stdout", /gRPC on /);
  }
  await start();
  const client = new Leasehold({ address: `127.0.0.1:${ports.grpc}` });
  defer(() => client.close({ graceSeconds: 0 }));
  return { ports, client, start, stop: (signal) => running.stop(signal) };
}

/** What one case has to work with. */
export class Rig {
  readonly workers: LeaseholdProcess[] = [];
  readonly #queues: Queue[] = [];
  readonly #folder: string;

  constructor(
    public server: Server,
    readonly program: { readonly commandLine: readonly string[]; readonly env?: Readonly<Record<string, string>> },
    readonly defer: Defer,
  ) {
    this.#folder = newFolder(defer);
    this.createFile("events");
  }

  /** Creates a pull queue that keeps its tasks. The workers that start later serve it. */
  async newQueue(retry: QueueSettings["retry"] = {}): Promise<Queue> {
    const queue = this.server.client.queue(`q-${randomUUID()}`);
    await queue.put({ mode: "pull", keepFinishedSeconds: 3600, retry });
    this.#queues.push(queue);
    return queue;
  }

  startWorker(options: WorkerOptions = {}): LeaseholdProcess {
    const { concurrency = 1, leaseSeconds = 120, graceSeconds = 120, ports = this.server.ports } = options;
    const args = [concurrency, leaseSeconds, graceSeconds, ...this.#queues.map(({ name }) => name)].map(String);
    const env = {
      ...this.program.env,
      LEASEHOLD_ADDRESS: `127.0.0.1:${ports.grpc}`,
      LEASEHOLD_URL: `http://127.0.0.1:${ports.http}`,
    };
    const worker = spawnProgram([...this.program.commandLine, ...args], { cwd: this.#folder, env, defer: this.defer });
    this.workers.push(worker);
    return worker;
  }

  /** Starts a worker again whenever it ends, until the case does. */
  superviseWorker(options: WorkerOptions): void {
    let isOver = false;
    const { exited } = this.startWorker(options);
    // Clean-ups run in reverse order, so this one runs before the one that kills the worker.
    this.defer(() => {
      isOver = true;
    });
    void exited.then(() => isOver || this.superviseWorker(options));
  }

  /** Puts a network that can go silent in front of both ports. */
  async openLink() {
    const links = await Promise.all([openLink(this.server.ports.grpc), openLink(this.server.ports.http)]);
    const onBoth = (action: "silence" | "restore" | "close") => () => {
      for (const link of links) link[action]();
    };
    this.defer(onBoth("close"));
    const ports = { grpc: links[0].port, http: links[1].port };
    return { ports, silence: onBoth("silence"), restore: onBoth("restore") };
  }

  /** Ends the handlers that hold for this file. */
  createFile(name: string): void {
    writeFileSync(join(this.#folder, name), "");
  }

  events(): string[] {
    return readFileSync(join(this.#folder, "events"), "utf8").split("\n").slice(0, -1);
  }

  /** The names of the tasks that have had this event, in order and with repeats. */
  noted(event: "start" | "end" | "abort"): string[] {
    return this.events().flatMap((line) => (line.startsWith(`${event} `) ? line.slice(event.length + 1) : []));
  }

  mostHandlersAtOnce(): number {
    let [running, most] = [0, 0];
    for (const line of this.events()) {
      if (line.startsWith("start ")) most = Math.max(most, ++running);
      if (line.startsWith("end ")) running--;
    }
    return most;
  }
}
