// PostgreSQL keeps advisory locks in memory, so many transactions can share one without writing to a row. A lock has
// two numbers. The first is the id of the store's schema, which keeps apart the stores in one database.

/** Queues share this many locks, and so do dedup keys: one transaction may name more than PostgreSQL has room to lock. */
const LOCKS_OF_A_KIND = 64;

/** Every transaction of a server holds this lock in shared mode, which tells it from those of other programs. */
export const SERVER_TRANSACTION_LOCK = LOCKS_OF_A_KIND;
const FIRST_LOCK = { queues: 0, keys: SERVER_TRANSACTION_LOCK + 1 } as const;

/** Returns the SQL for the first number of the store's locks. `schema` is quoted for use in SQL. */
export function lockSpace(schema: string): string {
  return `'${schema}'::regnamespace::oid::integer`;
}

/** Returns a statement that locks the queue names or dedup keys in `$1`, in a fixed order to avoid deadlocks. */
export function lockSql(schema: string, kind: keyof typeof FIRST_LOCK, mode: "shared" | "exclusive"): string {
  const lock = `${FIRST_LOCK[kind]} + (hashtext(text) & ${LOCKS_OF_A_KIND - 1})`;
  return `
    SELECT pg_advisory_xact_lock${mode === "shared" ? "_shared" : ""}(${lockSpace(schema)}, lock)
    FROM (SELECT DISTINCT ${lock} AS lock FROM unnest($1::text[]) AS text ORDER BY 1) AS locks`;
}
