// Brings a clone up to date, doing only what is missing: the packages, SQLite's native module, the build.
// It runs before anything is installed, so it imports no package.
// With --build-only, as when npm packs the project, a current build is all that is asked for.
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { linkClient } from "./link-client.js";

const BIN = "dist/src/cli/main.js";
const BUILD_STAMP = "dist/.built-from";
const BUILD_INPUTS = ["src", "gen", "scripts", "tsconfig.json", "tsconfig.client.json", "package-lock.json"];
/** An outer `npm install --global` or `npm pack --dry-run` hands its settings down, and they must not apply here. */
const IN_THIS_CLONE = ["--no-global", "--no-dry-run"];
/** The packages that can give this Node its SQLite. src/store/sqlite/driver.ts says why there are two. */
const SQLITE_PACKAGES = [...(Number(process.versions.napi) >= 10 ? ["better-sqlite3-13"] : []), "better-sqlite3"];

function lockedPackages(file) {
  return existsSync(file) ? JSON.parse(readFileSync(file, "utf8")).packages : {};
}

/**
 * Compares the lock file with npm's record of the last install, which it writes only when that has finished. An install
 * by an older Node has skipped the newer SQLite.
 */
function isInstalled() {
  const installed = lockedPackages("node_modules/.package-lock.json");
  const isNeeded = (path, { optional }) => path !== "" && (!optional || SQLITE_PACKAGES.includes(basename(path)));
  return Object.entries(lockedPackages("package-lock.json")).every(
    ([path, locked]) => !isNeeded(path, locked) || installed[path]?.version === locked.version,
  );
}

/** For version 12, this is false after an install, an interrupted compilation or a change of Node version. */
function sqliteLoads(name) {
  try {
    const Database = createRequire(import.meta.url)(name);
    new Database(":memory:").close();
    return true;
  } catch {
    return false;
  }
}

function lastChange(path) {
  const stats = statSync(path);
  const inside = stats.isDirectory() ? readdirSync(path).map((name) => lastChange(join(path, name))) : [];
  return Math.max(stats.mtimeMs, ...inside);
}

function sourceVersion() {
  return String(Math.max(...BUILD_INPUTS.map(lastChange)));
}

function isBuilt() {
  return [BIN, BUILD_STAMP, "gen-google"].every(existsSync) && readFileSync(BUILD_STAMP, "utf8") === sourceVersion();
}

/** All output goes to stderr: stdout belongs to the command that follows. */
function run(announcement, command, args) {
  console.error(announcement);
  // JOBS makes node-gyp compile on every core.
  const { status, error } = spawnSync(command, args, { stdio: ["ignore", 2, 2], env: { JOBS: "max", ...process.env } });
  if (status === 0) return;
  console.error(`Setup stopped: "${command} ${args.join(" ")}" failed${error ? `: ${error.message}` : "."}`);
  process.exit(1);
}

/** Without scripts, since this file is one of them. The other one that matters, SQLite's, has a step of its own. */
function install() {
  run("Installing packages...", "npm", ["install", "--include=dev", "--ignore-scripts", "--no-save", ...IN_THIS_CLONE]);
}

function compileSqlite() {
  run(
    "Setting up SQLite. The first install may compile it, which takes some minutes and needs Python, make and a C++ compiler...",
    "npm",
    ["rebuild", "better-sqlite3", "--no-ignore-scripts", ...IN_THIS_CLONE],
  );
}

/** The compiler leaves the output of a source that has gone, and it would be packed. */
function removeLeftovers() {
  for (const file of readdirSync("dist", { recursive: true })) {
    const [, stem] = /^(?:client\/)?((?:src|gen|gen-google)\/.+)\.(?:js|d\.ts)$/.exec(file) ?? [];
    if (stem && !existsSync(`${stem}.ts`)) rmSync(join("dist", file));
  }
}

function build() {
  // Read first, so that a file saved during the build is built next time.
  const version = sourceVersion();
  run("Generating the Cloud Tasks messages...", process.execPath, ["scripts/generate-google.js"]);
  // Checking types is the job of `npm run typecheck`, and would only slow the start.
  const tsc = ["node_modules/typescript/bin/tsc", "--noCheck"];
  run("Building...", process.execPath, tsc);
  run("Building the client...", process.execPath, [...tsc, "--project", "tsconfig.client.json"]);
  linkClient();
  removeLeftovers();
  run("Building for CommonJS...", process.execPath, ["scripts/build-commonjs.js"]);
  run("Bundling the command line...", process.execPath, ["scripts/build-cli.js"]);
  run("Building the console...", process.execPath, ["scripts/build-console.js"]);
  chmodSync(BIN, 0o755);
  writeFileSync(BUILD_STAMP, version);
}

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const willRun = !process.argv.includes("--build-only");
const mustBuild = !isBuilt();

if ((willRun || mustBuild) && !isInstalled()) install();
if (willRun && !SQLITE_PACKAGES.some(sqliteLoads)) compileSqlite();
if (mustBuild) build();
