import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { create, toBinary } from "@bufbuild/protobuf";
import { EnqueueTaskRequestSchema } from "../../gen/leasehold/v1/task_service_pb.js";
import { end, outputOf, run, scratchFolder } from "../../test/support/children.js";
import { payloadOf } from "../support/payloads.js";
import { isInstalled } from "../support/programs.js";
import { startLeasehold } from "../support/server.js";
import type { Samples } from "../support/statistics.js";
import { JOBS } from "../systems/leasehold.js";

export const UNARY = {
  leasehold: "unary enqueues a second, from h2load",
  empty: "calls a second to an empty grpc-js handler",
} as const;

const CALLERS = 64;
const CALLS = 20_000;
const WARM_UP_ROUNDS = 2;

/** The client is h2load, which is written in C, so that the figures are those of the servers. */
export async function measureUnary(samples: Samples, rounds: number): Promise<void> {
  if (!isInstalled("h2load")) return;
  const server = await startLeasehold([JOBS]);
  const script = fileURLToPath(new URL("../support/empty-grpc-handler.js", import.meta.url));
  const empty = run(process.execPath, [script], server.folder);
  const [emptyAddress] = await outputOf(empty, /\S+/);
  const request = writeRequest();
  for (let round = -WARM_UP_ROUNDS; round < rounds; round++) {
    const rates = [await callsPerSecond(server.address, request), await callsPerSecond(emptyAddress, request)];
    // gRPC reports an error with the HTTP status 200, which h2load counts as a success.
    const { tasks } = (await server.client.queue(JOBS.name).get()).stats;
    if (tasks !== (round + WARM_UP_ROUNDS + 1) * CALLS) throw new Error("not every enqueue was stored");
    if (round < 0) continue;
    samples.add(UNARY.leasehold, rates[0]);
    samples.add(UNARY.empty, rates[1]);
  }
  await Promise.all([server.stop(), end(empty)]);
}

/** Writes one gRPC message to a file, and returns the file's path. */
function writeRequest(): string {
  const request = create(EnqueueTaskRequestSchema, { queue: JOBS.name, task: { payload: Buffer.from(payloadOf(0)) } });
  const message = toBinary(EnqueueTaskRequestSchema, request);
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(message.length, 1);
  const path = join(scratchFolder(), "request");
  writeFileSync(path, Buffer.concat([prefix, message]));
  return path;
}

async function callsPerSecond(address: string, request: string): Promise<number> {
  const headers = ["content-type: application/grpc", "te: trailers"].map((header) => `--header=${header}`);
  const load = [`--requests=${CALLS}`, `--max-concurrent-streams=${CALLERS}`, `--data=${request}`, ...headers];
  const url = `http://${address}/leasehold.v1.TaskService/EnqueueTask`;
  const { stdout } = await promisify(execFile)("h2load", [...load, url]);
  if (!stdout.includes(` ${CALLS} succeeded`)) throw new Error(`h2load failed: ${stdout}`);
  return Number(/([\d.]+) req\/s/.exec(stdout)?.[1]);
}
