// PostgreSQL keeps advisory locks in memory, so many transactions can share one without writing to a row. A lock has
// two numbers. The first is the id of the store's schema, which keeps apart the stores in one database.

/** Queues share this many locks, because one transaction may name more queues than PostgreSQL has room to lock. */
const QUEUE_LOCKS = 64;

/** Dedup keys share this many, for the same reason. */
const KEY_LOCKS = 64;

/** Every transaction of a server holds this lock in shared mode, which tells it from those of other programs. */
export const SERVER_TRANSACTION_LOCK = QUEUE_LOCKS;

/** Returns the SQL for the first number of the store's locks. `schema` is quoted for use in SQL. */
export function lockSpace(schema: string): string {
  return `'${schema}'::regnamespace::oid::integer`;
}

/** Returns a statement that locks the queues named in `$1`. */
export function lockQueuesSql(schema: string, mode: "shared" | "exclusive"): string {
  return lockTextsSql(schema, mode, `hashtext(text) & ${QUEUE_LOCKS - 1}`);
}

/** Returns a statement that locks the dedup keys in `$1`. */
export function lockKeysSql(schema: string): string {
  return lockTextsSql(schema, "exclusive", `${SERVER_TRANSACTION_LOCK + 1} + (hashtext(text) & ${KEY_LOCKS - 1})`);
}

/** The locks are taken in a fixed order, to avoid deadlocks. */
function lockTextsSql(schema: string, mode: "shared" | "exclusive", lockOfText: string): string {
  return `
    SELECT pg_advisory_xact_lock${mode === "shared" ? "_shared" : ""}(${lockSpace(schema)}, lock)
    FROM (SELECT DISTINCT ${lockOfText} AS lock FROM unnest($1::text[]) AS text ORDER BY 1) AS locks`;
}
