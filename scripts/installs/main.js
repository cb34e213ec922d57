// Installs the last commit in empty folders, in each way that the manual gives, and tries the result.
// It needs the network and some minutes. Only the git install compiles SQLite: the others are given its binary,
// if this Node needs it.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { DRIVER_PACKAGE } from "../../dist/src/store/sqlite/driver.js";
import { tryServer } from "./try-server.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const LOAD_ENTRY_POINTS = `
  await import("leasehold");
  await import("leasehold/client");
  await (await (await import("leasehold/testing")).startTestServer()).stop();`;

const scratch = mkdtempSync(join(tmpdir(), "leasehold-installs-"));
// `npm run` hands down this clone's folder and name, which a user's shell would not have.
const inherited = Object.entries(process.env).filter(([name]) => !/^npm_(package|config_(local_)?prefix)/.test(name));
const env = { JOBS: "max", ...Object.fromEntries(inherited) };

function run(cwd, command, ...args) {
  return execFileSync(command, args, { cwd, env, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] }).trim();
}

function emptyFolder(name) {
  const folder = join(scratch, name);
  mkdirSync(folder);
  return folder;
}

function installInProject(name, ...args) {
  const folder = emptyFolder(name);
  writeFileSync(join(folder, "package.json"), "{}\n");
  run(folder, "npm", "install", ...args);
  return { folder, bin: join(folder, "node_modules/.bin/leasehold"), home: join(folder, "node_modules/leasehold") };
}

function installGlobally(name, ...args) {
  const folder = emptyFolder(name);
  run(folder, "npm", "install", "--global", "--prefix", folder, ...args);
  return { folder, bin: join(folder, "bin/leasehold"), home: join(folder, "lib/node_modules/leasehold") };
}

function sqliteBinary({ home }) {
  const manifest = createRequire(join(home, "package.json")).resolve("better-sqlite3/package.json");
  return join(dirname(manifest), "build/Release/better_sqlite3.node");
}

async function check(name, install) {
  const { folder, bin, home } = install;
  const { version } = JSON.parse(readFileSync(join(clone, "package.json"), "utf8"));
  assert.equal(run(folder, bin, "--version"), version);
  const strays = readdirSync(home, { recursive: true }).filter((path) => /^(dist\/)?(test|soak|bench)\b/.test(path));
  assert.deepEqual(strays, []);
  run(home, process.execPath, "--input-type=module", "--eval", LOAD_ENTRY_POINTS);
  await tryServer(install);
  console.log(`${name}: the version, the entry points, pull, push, Cloud Tasks, the console and commands work.`);
}

console.log(`Installing in ${scratch}, which is kept if a check fails.`);
const clone = join(scratch, "clone");
run(scratch, "git", "clone", "--quiet", ROOT, clone);

const fromGit = installInProject("git", `git+${pathToFileURL(clone)}`);
await check("From a git URL", fromGit);

const packed = join(clone, run(clone, "npm", "pack", "--silent"));
for (const [name, install] of Object.entries({ packed: installInProject, global: installGlobally })) {
  const installed = install(name, "--ignore-scripts", packed);
  if (DRIVER_PACKAGE === "better-sqlite3") cpSync(sqliteBinary(fromGit), sqliteBinary(installed));
  await check(`From a packed file (${name})`, installed);
}
rmSync(scratch, { recursive: true });
