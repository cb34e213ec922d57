import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { type LeaseholdProcess, spawnProgram } from "../support/process.js";
import { HAS_PYTHON, PYTHON, PYTHON_ENV } from "../support/python.js";
import { startTestServer } from "../support/server.js";

// Real programs with the real SDKs, and with the built client as `require` loads it.

const QUEUES = "queue: [{ name: pdf, mode: pull }, { name: jobs, mode: pull }, { name: mail, rate: 100/s }]";
const SLOWLY = { interval: 50, timeout: 45_000 };

const supportFile = (name: string) => fileURLToPath(new URL(`../support/${name}`, import.meta.url));

async function startApp() {
  const server = await startTestServer({ queues: QUEUES });
  const app = spawnProgram([process.execPath, supportFile("traced-app.cjs")], {
    env: { LEASEHOLD_ADDRESS: server.address },
  });
  const [, url] = await app.printed("stderr", /listening on (\S+)\n/);
  server.replaceDestinations({ services: { default: url } });
  return { server, app, get: async (path: string) => (await fetch(url + path)).text() };
}

/** Each trace as the names of its spans, from the root down. A span that is no descendant of a root is left out. */
function tracesOf(...programs: LeaseholdProcess[]): string[] {
  const spans = programs.flatMap(({ output }) =>
    output.stdout
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line)),
  );
  const describe = (span): string => {
    const children = spans.filter((other) => other.parentId === span.spanId && other.traceId === span.traceId);
    return [span.name, ...children.map(describe)].join(" > ");
  };
  return spans
    .filter((span) => !span.parentId)
    .map(describe)
    .sort();
}

test.skipIf(!HAS_PYTHON)(
  "a trace goes from a request, through a merged batch, to Python and a push handler",
  async () => {
    const { server, app, get } = await startApp();
    const env = { ...PYTHON_ENV, LEASEHOLD_URL: server.httpUrl };
    const worker = spawnProgram([PYTHON, supportFile("traced-worker.py")], { env });
    await Promise.all([1, 2, 3].map((id) => get(`/order/${id}`)));
    await app.printed("stderr", /sent together: 3\n/);
    await expect
      .poll(() => tracesOf(app, worker), SLOWLY)
      .toEqual([1, 2, 3].map((id) => `/order/${id} > send pdf > process pdf > send mail > /mail/order-${id}`));
  },
);

test("under gRPC's automatic instrumentation, the client's own calls make no spans", async () => {
  const { app, get } = await startApp();
  await get("/work");
  await get("/health");
  // The stream's span would be printed only when the stream has ended.
  await app.stop();
  expect(tracesOf(app)).toEqual([
    expect.stringMatching(/^\/health > \S*Health\/Check$/),
    "/work > send jobs > process jobs",
  ]);
  expect(app.output.stdout.trim().split("\n")).toHaveLength(5);
});
