import type { Clock } from "../core/clock.js";
import { SetupError } from "../core/errors.js";
import { openSqliteStore } from "./sqlite/sqlite-store.js";
import type { Store } from "./store.js";

export interface StoreOptions {
  readonly clock: Clock;
  readonly diskReserveBytes: number;
}

/** Opens a SQLite file, creating it if need be, or `:memory:`. */
export async function openStore(where: string, options: StoreOptions): Promise<Store> {
  if (/^[a-z][a-z0-9+.-]*:\/\//i.test(where)) throw new SetupError("the store must be a SQLite file or :memory:");
  return openSqliteStore(where, options);
}
