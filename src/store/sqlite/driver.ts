import { createRequire } from "node:module";
import type BetterSqlite3 from "better-sqlite3";
import { SetupError } from "../../core/errors.js";

/**
 * No version of better-sqlite3 works on every Node. Version 13 needs Node-API 10, which came with Node 22.14. Version
 * 12 aborts the process in a garbage collection if it was compiled with Node 24.19 or a later 24:
 * https://github.com/nodejs/node/issues/65446. So both are dependencies. Version 13 is an optional one, which makes npm
 * skip it on Node 20. scripts/setup.js makes the same choice.
 */
export const DRIVER_PACKAGE = Number(process.versions.napi) >= 10 ? "better-sqlite3-13" : "better-sqlite3";

function loadDriver(): typeof BetterSqlite3 {
  try {
    return createRequire(import.meta.url)(DRIVER_PACKAGE);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "MODULE_NOT_FOUND") throw error;
    throw new SetupError(
      `SQLite needs the package ${DRIVER_PACKAGE} on Node ${process.versions.node}: ` +
        "install Leasehold again with this Node, and do not omit optional dependencies",
      { cause: error },
    );
  }
}

export const Database: typeof BetterSqlite3 = loadDriver();
export type Database = BetterSqlite3.Database;
