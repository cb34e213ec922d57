import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, onTestFinished } from "vitest";
import { Database } from "../../../src/store/sqlite/driver.js";
import { startHandler } from "../../support/handler.js";
import { createSchema } from "../../support/postgres.js";
import { loadPostgres } from "./postgres-text.js";
import { atSecond, type Receipts, serve } from "./serve.js";

const RESTORE = {
  async sqlite(folder: URL) {
    const directory = await mkdtemp(join(tmpdir(), "leasehold-sample-"));
    onTestFinished(() => rm(directory, { recursive: true }));
    const file = join(directory, "leasehold.db");
    await writeFile(file, gunzipSync(await readFile(new URL("sqlite.gz", folder))));
    return file;
  },
  async postgres(folder: URL) {
    const { location, remove } = createSchema();
    onTestFinished(remove);
    await loadPostgres(location, await readFile(new URL("postgres.sql", folder), "utf8"));
    return location;
  },
};

/** Returns the location of a copy of a sample store, which is removed when the test ends. */
export function restoreSample(format: string, database: keyof typeof RESTORE): Promise<string> {
  return RESTORE[database](new URL(`${format}/`, import.meta.url));
}

/**
 * Serves a copy of a sample store, 20 seconds after its making began, and with no file that could mend it. `changes` is
 * SQL that is first run on the copy, in its own format.
 */
export async function openSample(format: string, database: keyof typeof RESTORE, changes?: string) {
  const folder = new URL(`${format}/`, import.meta.url);
  const receipts: Receipts = JSON.parse(await readFile(new URL("receipts.json", folder), "utf8"))[database];
  const store = await restoreSample(format, database);
  if (changes !== undefined && database === "sqlite") new Database(store).exec(changes).close();
  else if (changes !== undefined) await loadPostgres(store, changes);
  const handler = await startHandler();
  const served = await serve({ store, services: { mailer: handler.url }, signRequests: true }, atSecond(20));
  onTestFinished(async () => {
    await served.stop();
    expect(served.errors).toEqual([]);
  });
  return { ...served, handler, receipts };
}
