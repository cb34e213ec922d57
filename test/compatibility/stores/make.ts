// Writes the sample stores of the current format, with their receipts. Their signing keys are throwaways.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { TABLES } from "../../../src/store/copy/tables.js";
import { Database } from "../../../src/store/sqlite/driver.js";
import { MIGRATIONS } from "../../../src/store/sqlite/migrations.js";
import { launchPostgres } from "../../support/postgres-instance.js";
import { fill } from "./fill.js";
import { dumpPostgres } from "./postgres-text.js";

const folder = new URL(`format-${MIGRATIONS.length}/`, import.meta.url);
if (existsSync(folder) && !process.argv.includes("--replace")) {
  console.error(`Format ${MIGRATIONS.length} has its samples. If it has never been released, add "-- --replace".`);
  process.exit(1);
}

const scratch = mkdtempSync(join(tmpdir(), "leasehold-samples-"));
const postgres = await launchPostgres();
try {
  const file = join(scratch, "leasehold.db");
  const receipts = { sqlite: await fill(file), postgres: await fill(postgres.url) };
  const [sqlite, sql] = [readFileSync(file), await dumpPostgres(postgres.url)];

  const db = new Database(file);
  for (const { name } of TABLES) {
    assert(db.prepare(`SELECT 1 FROM ${name}`).get(), `fill.ts leaves ${name} empty in SQLite`);
    assert(sql.includes(`DELETE FROM ${name};\nINSERT`), `fill.ts leaves ${name} empty in PostgreSQL`);
  }
  db.close();

  mkdirSync(folder, { recursive: true });
  writeFileSync(new URL("sqlite.gz", folder), gzipSync(sqlite));
  writeFileSync(new URL("postgres.sql", folder), sql);
  writeFileSync(new URL("receipts.json", folder), `${JSON.stringify(receipts, null, 2)}\n`);
} finally {
  await postgres.remove();
  rmSync(scratch, { recursive: true });
}
