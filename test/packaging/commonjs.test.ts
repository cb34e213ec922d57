import { existsSync } from "node:fs";
import { cp, mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { createProject, type Project, ROOT, run, TSC } from "./project.js";

const JEST_TEST = `
const { createServer } = require("node:http");
const { startServer } = require("leasehold");
const { Deferred, Leasehold, LeaseholdError } = require("leasehold/client");
const { startTestServer } = require("leasehold/testing");
const copy = require("second-copy");

test("a worker", async () => {
  const server = await startTestServer({ queues: "queue: [{name: jobs, mode: pull}]", now: new Date(0) });
  const queue = server.client.queue("jobs");
  expect(server.client).toBeInstanceOf(Leasehold);
  await queue.enqueue({ name: "one", json: { at: new Date(0) }, eta: new Date(9000) }, { signal: AbortSignal.timeout(30000) });
  await expect(queue.enqueue({ name: "one" })).rejects.toBeInstanceOf(LeaseholdError);
  await expect(queue.enqueue({ json: structuredClone(new Map()) })).rejects.toThrow("JSON cannot hold");
  await server.advance(9);
  await new Promise((onError) => queue.work(() => Promise.reject(new copy.PermanentTaskFailure("no")), { onError }));
  while ((await queue.getTask("one")).state === "leased");
  const [task] = await server.tasks("jobs");
  expect([task.state, task.json()]).toEqual(["failed", { at: "1970-01-01T00:00:00.000Z" }]);
  expect((await fetch(server.httpUrl)).status).toBe(200);
  expect((await fetch(server.httpUrl + "/metrics")).status).toBe(200);
  await server.reset();
  expect(await server.tasks("jobs")).toEqual([]);
  await server.stop();
});

test("a signed deferred call", async () => {
  const app = createServer((request, response) => deferred.handler(request, response));
  await new Promise((resolve) => app.listen(0, "127.0.0.1", resolve));
  const audience = "http://127.0.0.1:" + app.address().port;
  const server = await startTestServer({ services: { default: new URL(audience) }, signRequests: true });
  const greet = jest.fn();
  const deferred = new Deferred(server.client, { greet }, { verify: { serverUrl: server.httpUrl, audience } });
  await deferred.defer("greet", [structuredClone(new Set([1]))]);
  expect(await server.runDueTasks()).toMatchObject([{ succeeded: true }]);
  expect(greet.mock.calls).toEqual([[new Set([1])]]);
  await server.stop();
  app.close();
});

test("a server on a file", async () => {
  const server = await startServer({ store: __filename + ".db", port: 0, httpPort: 0, logLevel: "silent" });
  const client = new Leasehold({ address: server.address });
  expect(await client.queue().enqueue({ name: "one" })).toMatchObject({ name: "one" });
  await client.close();
  await server.stop();
});
`;

const TYPED_PROGRAM = `
import { type Server, startServer } from "leasehold";
import type { Jsonified, LeasedTask, Queue } from "leasehold/client";
import { startTestServer, type TestServer } from "leasehold/testing";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
interface Job { at: Date; note?: string; until?: Date | null; run(): void; any: any; parts: Job[]; pair: [Date, 1] }
type Tree = Date | Tree[];
export const checks: true[] = [
  true as Same<Jsonified<Job>["at"], string>,
  true as Same<Jsonified<Job>["until"], string | null | undefined>,
  true as Same<Jsonified<Job>["parts"][0]["pair"], [string, 1]>,
  true as Same<keyof Jsonified<Job>, Exclude<keyof Job, "run">>,
  true as Same<Jsonified<(number | undefined)[]>, (number | null)[]>,
  true as Same<Jsonified<Map<1, 2>>, never>,
  true as Same<Jsonified<unknown>, unknown>,
];
export const tree: Jsonified<Tree> = [["now"]];
export const untyped = (task: LeasedTask<Job>): LeasedTask => task;
export const anyQueue = (queue: Queue<Job>): Queue => queue;
export const start: () => Promise<Server> = startServer;

async function main(): Promise<void> {
  const server: TestServer = await startTestServer();
  const queue = server.client.queue<{ at: Date }>();
  const task = await queue.getTask((await queue.enqueue({ json: { at: new Date(0) } })).name);
  // @ts-expect-error A Date arrives as a string.
  task.json().at satisfies Date;
  console.log(task.json().at.slice(0, 4));
  await server.stop();
}
void main();
`;

let project: Project;
let installed: string;
const node = (...args: string[]) => run(process.execPath, args, project.directory);

beforeAll(async () => {
  project = await createProject();
  const { directory } = project;
  installed = join(directory, "node_modules/leasehold");
  await mkdir(installed, { recursive: true });
  const flags = ["--ignore-scripts", "--silent", "--pack-destination", directory];
  const packed = (await run("npm", ["pack", ...flags], ROOT)).trim();
  await run("tar", ["-xzf", join(directory, packed), "--strip-components=1"], installed);
  const { dependencies, optionalDependencies } = JSON.parse(await readFile(join(installed, "package.json"), "utf8"));
  for (const name of Object.keys({ ...dependencies, ...optionalDependencies, "@types/node": "" }))
    await project.link(name);

  const copy = join(directory, "node_modules/second-copy");
  await cp(join(installed, "dist/client"), copy, { recursive: true });
  await writeFile(join(copy, "package.json"), '{ "main": "src/client/index.js" }');
  await writeFile(join(directory, "package.json"), "{}");
}, 120_000);

afterAll(() => project?.remove());

test("every entry point works under Jest with no settings, in two files of one process", async () => {
  for (const file of ["a.test.js", "b.test.js"]) await writeFile(join(project.directory, file), JEST_TEST);
  const flags = ["--runInBand", "--json", "--no-watchman", "--testTimeout=30000", "--cacheDirectory=.cache"];
  const result = JSON.parse(await node(join(ROOT, "node_modules/jest/bin/jest.js"), ...flags));
  expect(result).toMatchObject({ numPassedTests: 6, success: true });
});

test.each(["commonjs", "node16"])("with module: %s, the types are found and say what arrives", async (module) => {
  await writeFile(join(project.directory, `${module}.ts`), TYPED_PROGRAM);
  await node(TSC, "--strict", "--skipLibCheck", "--target", "es2022", "--module", module, `${module}.ts`);
  expect(await node(`${module}.js`)).toBe("1970\n");
});

test("the package has every file that its pages link to", async () => {
  const pages = (await readdir(installed, { recursive: true })).filter((file) => file.endsWith(".md"));
  expect(pages).toContain("docs/deferred.md");
  const missing: string[] = [];
  for (const page of pages) {
    for (const [, link = ""] of (await readFile(join(installed, page), "utf8")).matchAll(/\]\(([^)#\s]+)[^)\s]*\)/g)) {
      if (!URL.canParse(link) && !existsSync(join(installed, dirname(page), link))) missing.push(`${page}: ${link}`);
    }
  }
  expect(missing).toEqual([]);
});
