import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { spawnProgram } from "../support/process.js";
import { QueueDriver } from "../support/queue.js";
import { startTestServer } from "../support/server.js";

/** Debian's packages of grpcio and protobuf are installed for this interpreter only. */
const PYTHON = "/usr/bin/python3";
const EXAMPLE = fileURLToPath(new URL("../../examples/python", import.meta.url));

/** These keep Google's libraries from looking for real credentials, or asking the cloud's metadata address. */
const OFFLINE = { NO_GCE_CHECK: "true", GCE_METADATA_HOST: "127.0.0.1:1", GOOGLE_APPLICATION_CREDENTIALS: "/dev/null" };

const python = (...args: string[]) => spawnProgram([PYTHON, ...args], { cwd: EXAMPLE, env: OFFLINE }).exited;

test("the gRPC example generates its stubs, and takes a task from its enqueue to its end", async () => {
  const server = await startTestServer({ queues: "queue: [{ name: thumbnails, mode: pull }]" });
  expect(await python("generate_stubs.py")).toMatchObject({ status: 0 });
  expect(await python("round_trip.py", server.address)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^enqueued (\S+)\nresizing b'cat.jpg'\ncompleted \1\n$/),
  });
  expect((await new QueueDriver(server, "thumbnails").list()).tasks).toEqual([]);
});
