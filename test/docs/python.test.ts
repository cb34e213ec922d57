import { execFileSync } from "node:child_process";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../packaging/project.js";
import { scratchDirectory, spawnProgram, startServerProcess } from "../support/process.js";
import { HAS_PYTHON, PYTHON } from "../support/python.js";

const PAGE = readFileSync(join(ROOT, "docs/python.md"), "utf8");
const blocksOf = (language: string) =>
  [...PAGE.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, "gms"))].map(([, code = ""]) => code);

/** pip builds with the setuptools that is installed, and asks no registry. It reads this 0 as "no isolation". */
const OFFLINE = { PIP_NO_INDEX: "1", PIP_NO_BUILD_ISOLATION: "0", PIP_DISABLE_PIP_VERSION_CHECK: "1" };

/** A repository with the library as it is now, committed or not. */
function newClone(): string {
  const clone = scratchDirectory();
  cpSync(join(ROOT, "clients/python"), join(clone, "clients/python"), { recursive: true });
  const git = (words: string) => execFileSync("git", words.split(" "), { cwd: clone, stdio: "pipe" });
  for (const words of ["init", "add .", "-c user.name=test -c user.email=test@example.com commit -m test"]) git(words);
  return clone;
}

const INSTALLS = blocksOf("sh").flatMap((block) => block.trim().split("\n"));

test.skipIf(!HAS_PYTHON).for(INSTALLS)("after `%s`, the page's samples run", { timeout: 180_000 }, async (install) => {
  const [cwd, clone] = [scratchDirectory(), newClone()];
  const server = await startServerProcess(["--queues", join(ROOT, "examples/queue.yaml")]);
  execFileSync(PYTHON, ["-m", "venv", "--system-site-packages", "venv"], { cwd });
  const env = { ...OFFLINE, PATH: `${cwd}/venv/bin:${process.env.PATH}`, LEASEHOLD_URL: server.httpUrl };
  const command = install.replace("PATH_TO_CLONE", clone).replace("GIT_URL", `file://${clone}`);
  expect(await spawnProgram(["sh", "-c", command], { cwd, env }).exited).toMatchObject({ status: 0 });
  expect(existsSync(join(cwd, "venv/lib/python3.10/site-packages/leasehold/py.typed"))).toBe(true);

  const samples = blocksOf("python").map((code) => () => spawnProgram(["python", "-u", "-c", code], { cwd, env }));
  expect(samples).toHaveLength(3);
  const [produce, work, awaitResults] = samples;
  expect(await produce().exited).toEqual({ status: 0, stdout: "", stderr: "" });
  const worker = work();
  for (const animal of ["cat", "dog", "owl", "fox"]) await worker.printed("stdout", new RegExp(`${animal}.jpg`));
  expect(await awaitResults().exited).toEqual({
    status: 0,
    stdout: expect.stringMatching(
      /^{'percent': 50}\n{'bytes': 2048}\nTASK_FAILED \S+\ncompleted \['front', 'back'\]\n$/,
    ),
    stderr: "",
  });
  expect(await worker.stop()).toMatchObject({ status: 0, stderr: expect.stringContaining("cannot read notes.txt") });
});
