import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import type BetterSqlite3 from "better-sqlite3";
import { SetupError } from "../../core/errors.js";

// No version of better-sqlite3 works on every Node, so the package depends on two. scripts/setup.js knows this too.
//
// Version 13 is preferred, and comes with its binaries. It needs Node-API 10, which came with Node 22.14, and on Linux
// glibc 2.34. It is an optional dependency, so npm leaves it out on Node 20, and also if it installs from a lock file
// on a machine without build tools.
//
// Version 12 serves in those cases. But it aborts the process in a garbage collection if it was compiled with Node
// 24.19 or a later 24: https://github.com/nodejs/node/issues/65446. The binaries that it downloads do not have that
// fault.

const require = createRequire(import.meta.url);

function isVersion13Usable(): boolean {
  // On an older Node, loading it would crash the process.
  if (Number(process.versions.napi) < 10) return false;
  try {
    new (require("better-sqlite3-13"))(":memory:").close();
    return true;
  } catch {
    return false;
  }
}

function mayVersion12Abort(): boolean {
  const [major, minor = 0] = process.versions.node.split(".").map(Number);
  const wasCompiledHere = existsSync(require.resolve("better-sqlite3").replace(/lib.index\.js$/, "build/config.gypi"));
  return major === 24 && minor >= 19 && wasCompiledHere;
}

function choosePackage(): string {
  if (isVersion13Usable()) return "better-sqlite3-13";
  if (!mayVersion12Abort()) return "better-sqlite3";
  throw new SetupError(
    `on Node ${process.versions.node}, SQLite needs the optional dependency better-sqlite3-13, which is missing or ` +
      "does not load: install Leasehold again with its optional dependencies, or use Node 22",
  );
}

export const DRIVER_PACKAGE = choosePackage();

export const Database: typeof BetterSqlite3 = require(DRIVER_PACKAGE);
export type Database = BetterSqlite3.Database;
