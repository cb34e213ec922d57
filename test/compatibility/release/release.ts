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
import { sharedStore } from "../../cluster/cluster.js";
import { type ProcessOptions, scratchDirectory } from "../../support/process.js";

const COMMITS = {
  "0.1.0": "400a7ebe071d2785a09690f63401671419f3077b",
  "0.2.0": "25dc06eecdcb9fb72fdce9c20f783869c9a5d359",
};
export type Version = keyof typeof COMMITS;
export const VERSIONS = Object.keys(COMMITS) as Version[];
const LATEST: Version = "0.2.0";

const CLONE = fileURLToPath(new URL("../../..", import.meta.url));
const CACHE = join(CLONE, ".cache");
const folderOf = (version: Version): string => join(CACHE, `release-${COMMITS[version]}-${DRIVER_PACKAGE}`);

/** Makes a process run a release instead of this clone's build. */
export const buildOf = (version: Version): ProcessOptions => ({
  main: join(folderOf(version), "dist/src/cli/main.js"),
});
export const RELEASED = buildOf(LATEST);

export const releasedModuleUrl = (path: string): string => pathToFileURL(join(folderOf(LATEST), "dist/src", path)).href;

/** Each function gives the location of an empty store, which is removed when the test ends. */
export const EMPTY_STORE = {
  SQLite: (): string => join(scratchDirectory(), "store.db"),
  PostgreSQL: sharedStore,
};

export const DATABASES = ["SQLite", "PostgreSQL"] as const;

/** Builds the releases before a file's tests, unless they are cached. They are skipped in a clone that lacks one. */
export function useReleases(): void {
  for (const version of VERSIONS) {
    const commit = COMMITS[version];
    const hasCommit = spawnSync("git", ["cat-file", "-e", commit], { cwd: CLONE }).status === 0;
    beforeAll(() => (hasCommit && !existsSync(folderOf(version)) ? build(version) : undefined), 10 * MINUTE);
    beforeEach(({ skip }) => skip(!hasCommit, `this clone lacks the released commit ${commit}`));
  }
}

export function releasedClientModule(version = LATEST): typeof import("../../../src/client/index.js") {
  return createRequire(join(folderOf(version), "package.json"))("leasehold/client");
}

/** A release's client, which is closed when the test ends. */
export function releasedClientOf(address: string | string[], options: ClientOptions = {}, version = LATEST): Leasehold {
  const client = new (releasedClientModule(version).Leasehold)({ address, ...options });
  onTestFinished(() => client.close());
  return client;
}

/**
 * The release runs on this clone's packages, so whatever it imports must stay in package.json, if only as a
 * devDependency. Its own setup script is not used, because that would install its packages into this clone.
 */
async function build(version: Version): Promise<void> {
  mkdirSync(CACHE, { recursive: true });
  const cwd = mkdtempSync(join(CACHE, "building-"));
  const run = (command: string, ...args: string[]) => promisify(execFile)(command, args, { cwd });
  const node = (...args: string[]) => run(process.execPath, ...args);
  try {
    await run("git", "-C", CLONE, "archive", "--output", join(cwd, "source.tar"), COMMITS[version]);
    await run("tar", "-xf", "source.tar", "--exclude", "biome.json");
    symlinkSync("../../node_modules", join(cwd, "node_modules"));
    await node("scripts/generate-google.js");
    for (const project of ["tsconfig.json", "tsconfig.client.json"]) {
      await node("node_modules/typescript/bin/tsc", "--noCheck", "--declaration", "false", "--project", project);
    }
    await node("--eval", 'import("./scripts/link-client.js").then(({ linkClient }) => linkClient())');
    await node("scripts/build-console.js");
    // Version 0.1.0 imports better-sqlite3 by that name, and needs the version that works on this Node.
    mkdirSync(join(cwd, "dist/node_modules"));
    symlinkSync(`../../node_modules/${DRIVER_PACKAGE}`, join(cwd, "dist/node_modules/better-sqlite3"));
    // The folder gets its name last, so an interrupted build is never used. Another test file may have been quicker.
    if (!existsSync(folderOf(version))) renameSync(cwd, folderOf(version));
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}
