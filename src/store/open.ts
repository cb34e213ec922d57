import { resolve } from "node:path";
import { SetupError } from "../core/errors.js";
import type { Store, StoreOptions } from "./store.js";

/** Matches psql's other way to name a database, such as "host=db dbname=app". */
const KEYWORDS_AND_VALUES = /\b(host|hostaddr|port|dbname|user|password|service) ?= ?\S+\s+\w+ ?=/;

export function databaseOf(where: string): "postgres" | "sqlite" {
  if (/^postgres(ql)?:/i.test(where)) return "postgres";
  // The message does not quote the value, because a mistyped URL may contain a password.
  if (/:\/\/|:.*@/.test(where) || KEYWORDS_AND_VALUES.test(where)) {
    throw new SetupError("the store must be a SQLite file, :memory: or a postgres:// URL");
  }
  return "sqlite";
}

/** Names a store for the log, without any password. */
export async function describeStore(location: string): Promise<string> {
  const where = location.trim();
  if (databaseOf(where) === "sqlite") return resolve(where);
  return (await import("./postgres/connection/address.js")).parseAddress(where).shown;
}

/**
 * Opens a `postgres://` URL, a SQLite file or `:memory:`, and creates the file, schema or tables if they are missing.
 */
export async function openStore(location: string, options: StoreOptions): Promise<Store> {
  // SQLite's driver trims the name, so everything else must see it trimmed too.
  const where = location.trim();
  // The imports are dynamic, so that a server loads only the database driver that it uses.
  if (databaseOf(where) === "postgres")
    return (await import("./postgres/postgres-store.js")).openPostgresStore(where, options);
  return (await import("./sqlite/sqlite-store.js")).openSqliteStore(where, options);
}
