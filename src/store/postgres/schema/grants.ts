import type pg from "pg";
import { query } from "../session.js";

// Several roles may share a store, and any role that may alter its tables can be the one that upgrades it. So whatever
// a migration creates is given the owner and the grants of the table `tasks`, and every role can go on as before.

/** Returns the ids of the relations of the current schema. */
export async function relationIds(client: pg.Client): Promise<number[]> {
  const sql = "SELECT oid::bigint FROM pg_class WHERE relnamespace = quote_ident(current_schema())::regnamespace";
  return (await query<[number]>(client, sql)).flat();
}

/**
 * Gives the owner and the grants of `tasks` to the current schema's tables, except those in `oldIds`.
 * Its new sequences and its functions get the same owner.
 */
export async function shareNewRelations(client: pg.Client, oldIds: readonly number[]): Promise<void> {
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
