import { execFile, spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { beforeAll, beforeEach, onTestFinished } from "vitest";
import type { ClientOptions, Leasehold } from "../../../src/client/index.js";
import { MINUTE } from "../../../src/core/time.js";
import { DRIVER_PACKAGE } from "../../../src/store/sqlite/driver.js";
import type { ProcessOptions } from "../../support/process.js";

/** Version 0.1.0, whose stores have format 1. */
const COMMIT = "400a7ebe071d2785a09690f63401671419f3077b";

const CLONE = fileURLToPath(new URL("../../..", import.meta.url));
const CACHE = join(CLONE, ".cache");
const FOLDER = join(CACHE, `release-${COMMIT}-${DRIVER_PACKAGE}`);

/** Makes a process run the release instead of this clone's build. */
export const RELEASED: ProcessOptions = { main: join(FOLDER, "dist/src/cli/main.js") };

export const releasedModuleUrl = (path: string): string => pathToFileURL(join(FOLDER, "dist/src", path)).href;

/** Builds the release before a file's tests, unless it is cached. They are skipped in a clone that lacks its commit. */
export function useRelease(): void {
  const hasCommit = spawnSync("git", ["cat-file", "-e", COMMIT], { cwd: CLONE }).status === 0;
  beforeAll(() => (hasCommit && !existsSync(FOLDER) ? build() : undefined), 10 * MINUTE);
  beforeEach(({ skip }) => skip(!hasCommit, `this clone lacks the released commit ${COMMIT}`));
}

export function releasedClientModule(): typeof import("../../../src/client/index.js") {
  return createRequire(join(FOLDER, "package.json"))("leasehold/client");
}

/** The release's client, which is closed when the test ends. */
export function releasedClientOf(address: string | string[], options: ClientOptions = {}): Leasehold {
  const client = new (releasedClientModule().Leasehold)({ address, ...options });
  onTestFinished(() => client.close());
  return client;
}

/**
 * The release runs on this clone's packages, so whatever it imports must stay in package.json, if only as a
 * devDependency. Its own setup script is not used, because that would install its packages into this clone.
 */
async function build(): Promise<void> {
  mkdirSync(CACHE, { recursive: true });
  const cwd = mkdtempSync(join(CACHE, "building-"));
  const run = (command: string, ...args: string[]) => promisify(execFile)(command, args, { cwd });
  const node = (...args: string[]) => run(process.execPath, ...args);
  try {
    await run("git", "-C", CLONE, "archive", "--output", join(cwd, "source.tar"), COMMIT);
    await run("tar", "-xf", "source.tar", "--exclude", "biome.json");
    symlinkSync("../../node_modules", join(cwd, "node_modules"));
    await node("scripts/generate-google.js");
    for (const project of ["tsconfig.json", "tsconfig.client.json"]) {
      await node("node_modules/typescript/bin/tsc", "--noCheck", "--declaration", "false", "--project", project);
    }
    await node("--eval", 'import("./scripts/link-client.js").then(({ linkClient }) => linkClient())');
    await node("scripts/build-console.js");
    // The release imports better-sqlite3 by that name, and needs the version that works on this Node.
    mkdirSync(join(cwd, "dist/node_modules"));
    symlinkSync(`../../node_modules/${DRIVER_PACKAGE}`, join(cwd, "dist/node_modules/better-sqlite3"));
    // The folder gets its name last, so an interrupted build is never used. Another test file may have been quicker.
    if (!existsSync(FOLDER)) renameSync(cwd, FOLDER);
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}
