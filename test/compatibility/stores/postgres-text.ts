import pg from "pg";
import { MIGRATIONS } from "../../../src/store/postgres/schema/migrations.js";

const HEADING = `-- A sample store, written by "npm run promise:stores". Never edit it.
-- Its signing key is a throwaway, made for this file, and guards nothing.`;

/** Connects with the store's schema first in the path. Values come as the text that PostgreSQL sent. */
async function inSchema<T>(store: string, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const schema = pg.escapeIdentifier(new URL(store).searchParams.get("schema") ?? "leasehold");
  const client = new pg.Client({ connectionString: store, types: { getTypeParser: () => String } });
  await client.connect();
  try {
    await client.query(`CREATE SCHEMA IF NOT EXISTS ${schema}; SET search_path = ${schema}`);
    return await work(client);
  } finally {
    await client.end();
  }
}

/** SQL that makes the same tables, rows and sequences in any schema. */
export function dumpPostgres(store: string): Promise<string> {
  return inSchema(store, async (client) => {
    const rows = async (text: string) => (await client.query({ text, rowMode: "array" })).rows;
    const own = "schemaname = current_schema() ORDER BY 1";
    const literal = (value: string | null) => (value === null ? "NULL" : pg.escapeLiteral(value).trim());
    const lines = [HEADING, ...MIGRATIONS.map((sql) => sql.replace(/^ {2}/gm, ""))];
    for (const [table] of await rows(`SELECT tablename FROM pg_tables WHERE ${own}`)) {
      lines.push(`DELETE FROM ${table};`);
      for (const row of await rows(`SELECT * FROM ${table} ORDER BY ${table}`)) {
        lines.push(`INSERT INTO ${table} VALUES (${row.map(literal).join(", ")});`);
      }
    }
    for (const [name, last] of await rows(`SELECT sequencename, last_value FROM pg_sequences WHERE ${own}`)) {
      lines.push(`SELECT setval('${name}', ${last});`);
    }
    return `${lines.join("\n")}\n`;
  });
}

export async function loadPostgres(store: string, sql: string): Promise<void> {
  await inSchema(store, (client) => client.query(sql));
}
