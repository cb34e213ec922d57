import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { openSqliteOutbox } from "../../dist/src/client/index.js";
import { Database } from "../../src/store/sqlite/driver.js";
import { end, outputOf, run, scratchFolder } from "../../test/support/children.js";
import { startLeasehold } from "../support/server.js";
import { grpcWire, httpWire, type Recording } from "./wires.js";

export type Rig = Awaited<ReturnType<typeof startRig>>;

/** One timed run. It has a queue of its own, and does its work `count` times. */
export interface Run {
  readonly rig: Rig;
  readonly queue: string;
  readonly count: number;
  readonly recording: Recording;
  /** Times `work`. What comes before and after it, such as filling the queue and checking it, is not timed. */
  timed(work: () => Promise<unknown>): Promise<void>;
}

/** Something to time: a row of the table, or a part of a floor. */
export interface Job {
  readonly name: string;
  /** The number of tasks of the first run, and the least of any. */
  readonly leastCount: number;
  run(run: Run): Promise<void>;
}

/** A part of a floor is a job, the fastest of several, or the calls of a job when they go to an empty handler. */
export type Part =
  | Job
  | { readonly name: string; readonly cheapestOf: readonly Job[] }
  | { readonly name: string; readonly callsOf: Job };

export interface Row {
  readonly feature: string;
  readonly input: string;
  readonly through: string;
  readonly job: Job;
  readonly floor: readonly Part[];
}

export function checkEqual(what: string, found: unknown, expected: unknown): void {
  if (found !== expected) throw new Error(`${what}: found ${found}, expected ${expected}`);
}

/** Starts everything that the rows call: two servers, of which one signs its requests, the empty handlers and an app. */
export async function startRig() {
  const handlers = run(process.execPath, [fileURLToPath(new URL("empty-servers.js", import.meta.url))], ".");
  const [, emptyUrl, emptyAddress] = await outputOf(handlers, /(\S+) (\S+)/);
  const app = createServer({ keepAliveTimeout: 0 }).listen(0, "127.0.0.1", 2048);
  await once(app, "listening");
  const appUrl = `http://127.0.0.1:${(app.address() as AddressInfo).port}`;
  const flags = [`--service=default=${emptyUrl}`, `--service=app=${appUrl}`, "--app-engine-port=0"];
  const folder = scratchFolder();
  writeFileSync(join(folder, "leasehold.yaml"), "sign_requests: true");
  const [server, signing] = await Promise.all([startLeasehold([], { flags }), startLeasehold([], { flags, folder })]);
  const json = { "content-type": "application/json" };
  const wires = {
    grpc: grpcWire(server.address),
    json: httpWire(server.httpUrl, json),
    appEngine: httpWire(`http://${server.appEngineAddress}`, { "x-google-rpc-service-endpoint": "app-engine-apis" }),
    emptyGrpc: grpcWire(emptyAddress),
    emptyHttp: httpWire(emptyUrl, json),
  };
  // This is the application's database for the outbox, and the whole store for the floors that have no server.
  const db = new Database(join(folder, "app.db"));
  db.exec(`
    PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    CREATE TABLE tasks (id INTEGER PRIMARY KEY, due INTEGER, payload BLOB);
    CREATE INDEX by_due ON tasks (due)`);
  return {
    ...{ server, signing, client: server.client, wires, app, db, emptyUrl },
    outbox: openSqliteOutbox(db),
    async stop(): Promise<void> {
      for (const wire of Object.values(wires)) wire.close();
      await Promise.all([server.stop(), signing.stop(), end(handlers)]);
      app.close();
      db.close();
    },
  };
}
