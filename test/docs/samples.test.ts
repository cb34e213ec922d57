import { mkdir, readdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startServer } from "../../src/index.js";
// Each sample is a whole program. It gets a server of its own with the queues of `npm start`, and a fresh directory.
import { DRIVER_PACKAGE } from "../../src/store/sqlite/driver.js";
import { createProject, type Project, ROOT, run, TSC } from "../packaging/project.js";
import { freshDatabase } from "../support/postgres.js";
import { readSamples } from "./samples.js";

const SAMPLES = readSamples();
const RUNNER = join(ROOT, "test/docs/run-sample.mjs");
const COMPILER_FLAGS = "--strict --skipLibCheck --module nodenext --target es2023 --lib es2023 --types node".split(" ");

let project: Project;
let typeErrors: string;

beforeAll(async () => {
  project = await createProject();
  for (const name of await readdir(join(ROOT, "node_modules"))) {
    await project.link(name, join(ROOT, "node_modules", name === "better-sqlite3" ? DRIVER_PACKAGE : name));
  }
  await project.link("leasehold", ROOT);
  for (const { name, code } of SAMPLES) await writeFile(join(project.directory, `${name}.mts`), code);
  const args = [TSC, ...COMPILER_FLAGS, ...SAMPLES.map(({ name }) => `${name}.mts`)];
  typeErrors = await run(process.execPath, args, project.directory).catch(String);
}, 60_000);

afterAll(() => project.remove());

test("the samples type-check", () => {
  expect(SAMPLES).not.toEqual([]);
  expect(typeErrors).toBe("");
});

test.for(SAMPLES)("$name runs", async ({ name, code }, { onTestFinished }) => {
  const queues = join(ROOT, "examples/queue.yaml");
  const server = await startServer({ queues, store: ":memory:", port: 0, httpPort: 0, logLevel: "silent" });
  onTestFinished(server.stop);
  const directory = join(project.directory, name);
  await mkdir(directory);

  const worksForEver = /\.work(?:Batches)?\(/.test(code) && !/^await \w+\.(?:stop|close)\(/m.test(code);
  const servesForEver = code.includes(".listen(") && !code.includes(".close(");
  const program = `${directory}.mjs`;
  const args = worksForEver ? [RUNNER, program, "thumbnails"] : servesForEver ? [RUNNER, program] : [program];
  const variables = {
    LEASEHOLD_ADDRESS: server.address,
    DATABASE_URL: code.includes("DATABASE_URL") ? await freshDatabase() : undefined,
    PORT: "0",
  };
  await expect(run(process.execPath, args, directory, variables)).resolves.toBeTypeOf("string");
});
