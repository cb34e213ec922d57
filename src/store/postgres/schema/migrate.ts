import type pg from "pg";
import { checkFormat } from "../../store.js";
import type { PostgresAddress } from "../connection/address.js";
import { beginWithoutTimeouts, Conflict, query } from "../session.js";
import { MIGRATIONS } from "./migrations.js";
import { admitServer, keepServersOut } from "./servers.js";

const OLDEST_POSTGRES = 13;
const MAX_RUNS = 20;

/**
 * Checks that the database can serve as a store, and brings its schema to the current format. A starting server passes
 * `serverId`, and is recorded as running in the same transaction.
 */
export async function migrate(client: pg.Client, address: PostgresAddress, serverId?: string): Promise<void> {
  for (let runs = 1; ; runs++) {
    try {
      return await migrateOnce(client, address, serverId);
    } catch (error) {
      // Servers of the older format may still be running, and one of their transactions can deadlock with a migration.
      if (!(error instanceof Conflict) || runs === MAX_RUNS) throw error;
      await query(client, "ROLLBACK");
    }
  }
}

async function migrateOnce(client: pg.Client, address: PostgresAddress, serverId: string | undefined): Promise<void> {
  // There is no timeout, because a migration, or the wait for another server's migration, may take a long time.
  await beginWithoutTimeouts(client, "ISOLATION LEVEL READ COMMITTED");
  await checkDatabase(client);
  await query(client, "SELECT pg_advisory_xact_lock(hashtext('leasehold'), hashtext($1))", [address.schemaName]);
  await upgrade(client, address, { isCopy: serverId === undefined });
  await checkPrivileges(client, address);
  if (serverId !== undefined) await admitServer(client, address, serverId);
  await query(client, "COMMIT");
}

async function checkDatabase(client: pg.Client): Promise<void> {
  const [[version, encoding]] = (await query(
    client,
    "SELECT current_setting('server_version_num')::int / 10000, current_setting('server_encoding')",
  )) as [[number, string]];
  if (version < OLDEST_POSTGRES)
    throw new Error(`it is PostgreSQL ${version}; the oldest that works is ${OLDEST_POSTGRES}`);
  // SQL_ASCII is accepted too, because it stores bytes without converting them and so preserves any text.
  if (encoding !== "UTF8" && encoding !== "SQL_ASCII") throw new Error(`its encoding is ${encoding}; it must be UTF8`);
}

async function upgrade(client: pg.Client, address: PostgresAddress, { isCopy }: { isCopy: boolean }): Promise<void> {
  const { schema, schemaName, shown } = address;
  const [found] = await query<[string[]]>(
    client,
    "SELECT array(SELECT relname::text FROM pg_class WHERE relnamespace = n.oid) FROM pg_namespace n WHERE nspname = $1",
    [schemaName],
  );
  const tables = found?.[0] ?? [];
  if (tables.length > 0 && !tables.includes("format")) throw new Error(`schema ${schema} is not Leasehold's`);
  const [[version] = [0]] =
    tables.length > 0 ? await query<[number]>(client, `SELECT version FROM ${schema}.format`) : [];
  checkFormat(shown, version, MIGRATIONS.length);
  if (version === MIGRATIONS.length) return;
  // An upgrade shuts out the older servers. A copy, which would be refused while they run, must not do that to them.
  if (isCopy && version > 0) await keepServersOut(client, address);
  // "CREATE SCHEMA IF NOT EXISTS" would need the right to create schemas even if an administrator has created this one.
  if (found === undefined) await query(client, `CREATE SCHEMA ${schema}`);
  await query(client, `SET LOCAL search_path = ${schema}`);
  // PostgreSQL silently leaves a schema out of the search path if the user has no right to use it.
  const [[isUsable]] = (await query(client, "SELECT current_schema() IS NOT NULL")) as [[boolean]];
  if (!isUsable) throw new Error(`permission denied for schema ${schemaName}`);
  // This waits for the transactions of running servers, which all begin by reading this table, and holds up new ones.
  if (version > 0) await query(client, "LOCK format");
  const oldRelations = await relationIds(client);
  for (const migration of MIGRATIONS.slice(version)) await query(client, migration);
  if (version > 0) await shareNewRelations(client, oldRelations);
  await identifyRows(client, schema);
  await query(client, "UPDATE format SET version = $1", [MIGRATIONS.length]);
}

/**
 * A publication, such as one `FOR ALL TABLES`, forbids updates and deletes in a table whose rows it cannot identify. So
 * the tables that have no primary key are told to use the whole row, as far as the role may alter them.
 */
export async function identifyRows(client: pg.Client, schema: string): Promise<void> {
  const statements = await query<[string]>(
    client,
    `SELECT format('ALTER TABLE %s REPLICA IDENTITY FULL', oid::regclass) FROM pg_class c
     WHERE relnamespace = $1::regnamespace AND relkind = 'r' AND relreplident = 'd' AND pg_has_role(relowner, 'USAGE')
       AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)`,
    [schema],
  );
  for (const [statement] of statements) await query(client, statement);
}

async function checkPrivileges(client: pg.Client, { schema }: PostgresAddress): Promise<void> {
  const [missing] = await query<[string, string]>(
    client,
    `SELECT privilege, relname::text FROM pg_class, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS privilege
     WHERE relnamespace = $1::regnamespace AND relkind = 'r' AND NOT has_table_privilege(oid, privilege) LIMIT 1`,
    [schema],
  );
  if (missing !== undefined) throw new Error(`permission denied: ${missing[0]} on ${schema}.${missing[1]} is needed`);
}

// Several roles may share a store, and any role that may alter its tables can be the one that upgrades it. So whatever
// a migration creates is given the owner and the grants of the table `tasks`, and every role can go on as before.

/** Returns the ids of the relations of the current schema. */
async function relationIds(client: pg.Client): Promise<number[]> {
  const sql = "SELECT oid::bigint FROM pg_class WHERE relnamespace = quote_ident(current_schema())::regnamespace";
  return (await query<[number]>(client, sql)).flat();
}

/**
 * Gives the owner and the grants of `tasks` to the current schema's tables, except those in `oldIds`.
 * Its new sequences and its functions get the same owner.
 */
async function shareNewRelations(client: pg.Client, oldIds: readonly number[]): Promise<void> {
  const statements = await query<[string]>(
    client,
    `WITH model AS (SELECT relnamespace, relowner, relacl FROM pg_class WHERE oid = 'tasks'::regclass),
     created AS (
       SELECT oid::regclass AS name FROM pg_class JOIN model USING (relnamespace)
       WHERE relkind = 'r' AND oid::bigint <> ALL($1::bigint[]))
     SELECT format('ALTER TABLE %s OWNER TO %s', name, relowner::regrole) FROM created, model
     UNION ALL
     SELECT format('ALTER SEQUENCE %s OWNER TO %s', oid::regclass, model.relowner::regrole)
     FROM pg_class JOIN model USING (relnamespace) WHERE relkind = 'S' AND oid::bigint <> ALL($1::bigint[])
     UNION ALL
     SELECT format('ALTER FUNCTION %s OWNER TO %s', oid::regprocedure, relowner::regrole)
     FROM pg_proc JOIN model ON pronamespace = relnamespace WHERE proowner <> relowner
     UNION ALL
     SELECT format('GRANT %s ON %s TO %s%s', privilege_type, name,
                   CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
                   CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
     FROM created, model, aclexplode(relacl)`,
    [oldIds],
  );
  for (const [statement] of statements) await query(client, statement);
}
