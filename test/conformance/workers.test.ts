import { afterAll, beforeAll, test, vi } from "vitest";
import { CASES, CASES_OF_SEVERAL_QUEUES } from "./cases.js";
import { PROGRAMS, type Program } from "./programs.js";
import { type Defer, newFolder, Rig, type Server, startServer } from "./rig.js";

// Every worker goes through the same cases. README.md says what a worker's program has to do.

vi.setConfig({ maxConcurrency: 8, testTimeout: 120_000 });
const PATIENTLY = { interval: 100, timeout: 90_000 };

const cleanUps: Parameters<Defer>[0][] = [];
const deferToEnd: Defer = (cleanUp) => void cleanUps.unshift(cleanUp);
const commandLines = new Map<Program, ReturnType<Program["prepare"]>>();
let server: Server;

beforeAll(async () => {
  server = await startServer(deferToEnd);
});

afterAll(async () => {
  for (const cleanUp of cleanUps) await cleanUp();
  vi.resetConfig();
});

/** A program is built only if one of its cases runs. */
async function commandLineOf(program: Program): Promise<readonly string[]> {
  const commandLine = commandLines.get(program) ?? program.prepare(newFolder(deferToEnd));
  commandLines.set(program, commandLine);
  return commandLine;
}

for (const [title, run] of Object.entries({ ...CASES, ...CASES_OF_SEVERAL_QUEUES })) {
  for (const program of PROGRAMS) {
    if (program.hasOneQueue && title in CASES_OF_SEVERAL_QUEUES) continue;
    test.concurrent(`${program.name}: ${title}`, async ({ expect, onTestFinished, onTestFailed }) => {
      const rig = new Rig(server, { commandLine: await commandLineOf(program), env: program.env }, onTestFinished);
      onTestFailed(() => {
        for (const { output } of rig.workers)
          console.error(`${program.name}: ${title}:\n${output.stderr.slice(-2000)}`);
      });
      await run(rig, { expect, eventually: (read) => expect.poll(read, PATIENTLY) });
    });
  }
}
