import { execFile } from "node:child_process";
import { once } from "node:events";
import { connect, createServer } from "node:http2";
import type { AddressInfo } from "node:net";
import { promisify } from "node:util";
import { expect, onTestFinished, test, vi } from "vitest";
import { Stream } from "../../src/client/transport/stream.js";
import { makeCertificates } from "../support/certificates.js";
import { clientOf, errorOf, keepStreamsFresh } from "../support/client.js";
import { numbered } from "../support/deployment.js";
import { startNginx } from "../support/nginx.js";
import { NGINX } from "../support/nginx-command.js";
import { startTestServer } from "../support/server.js";

const queues = "queue:\n- { name: jobs, mode: pull }\n";

async function setUp() {
  const server = await startTestServer({ queues });
  keepStreamsFresh();
  const opened = vi.spyOn(Stream.prototype, "open");
  onTestFinished(() => opened.mockRestore());
  return { server, streams: () => opened.mock.calls.length };
}

test("without a proxy, one stream carries any number of bytes", async () => {
  const { server, streams } = await setUp();
  await clientOf(server.address).queue("jobs").enqueueAll(numbered(30, 100_000));
  expect(streams()).toBe(1);
});

test("a producer that enqueues once a second keeps its stream, and one that was frozen does not", async () => {
  const { server, streams } = await setUp();
  vi.useFakeTimers({ toFake: ["Date", "setInterval", "clearInterval"] });
  const jobs = clientOf(server.address).queue("jobs");
  for (let second = 0; second < 5; second++) {
    await jobs.enqueue();
    vi.advanceTimersByTime(1000);
  }
  expect(streams()).toBe(1);
  vi.setSystemTime(Date.now() + 600);
  await jobs.enqueue();
  expect(streams()).toBe(2);
});

test.runIf(NGINX)("behind a proxy, the next stream is opened before a request needs it", async () => {
  const { server, streams } = await setUp();
  const nginx = await startNginx((at) => `server { listen ${at} http2; location / { grpc_pass ${server.address}; } }`);
  const jobs = clientOf(nginx).queue("jobs");
  const specs = numbered(3, 280_000);
  const counts: number[] = [];
  for (const spec of specs) counts.push(await jobs.enqueue(spec).then(streams));
  // Four such requests would be above nginx's limit, and the fourth finds its stream waiting.
  expect(counts).toEqual([1, 1, 2]);
});

test("an enqueue that a proxy passed on and then timed out with 408 is not sent again", async () => {
  const { server } = await setUp();
  const upstream = connect(`http://${server.address}`).on("error", () => {});
  // This proxy passes every request on, and gives up on a large one just before it would pass the response back.
  const proxy = createServer().on("stream", (stream, headers) => {
    const forwarded = upstream.request(headers).on("error", () => {});
    let bytes = 0;
    stream.on("error", () => {}).on("close", () => forwarded.close());
    stream.on("data", (data) => (bytes += data.length)).pipe(forwarded);
    forwarded.on("response", () => {
      if (stream.closed) return;
      if (bytes > 900_000) {
        stream.respond({ ":status": 408 }, { endStream: true });
        stream.close();
      } else {
        stream.respond({ "content-type": "application/grpc" });
        forwarded.pipe(stream);
      }
    });
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    proxy.close();
    upstream.destroy();
  });
  const jobs = clientOf(`127.0.0.1:${(proxy.address() as AddressInfo).port}`).queue("jobs");
  const error = await errorOf(jobs.enqueue({ payload: Buffer.alloc(1_000_000) }, { timeoutSeconds: 4 }));
  expect((await clientOf(server.address).queue("jobs").listTasks()).tasks).toHaveLength(1);
  expect(error.message).toMatch(/^OUTCOME_UNKNOWN: .*408/);
});

test.each([false, true])("a stream that is open for the next call keeps no script alive (TLS: %s)", async (usesTls) => {
  const certificates = usesTls ? makeCertificates() : undefined;
  const tls = certificates && { ...certificates.server, ca: certificates.ca };
  const { address } = await startTestServer({ queues, tls });
  // The timer does not keep the script alive either, so it fires only if something else does.
  const script = `
    const { Leasehold } = await import("leasehold/client");
    const jobs = new Leasehold(${JSON.stringify({ address, tls: tls && { ca: tls.ca } })}).queue("jobs");
    await jobs.enqueue();
    await jobs.leaseTasks();
    setTimeout(() => console.log("still alive"), 5000).unref();`;
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", script]);
  expect(stdout).toBe("");
});
