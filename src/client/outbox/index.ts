export { openPostgresOutbox, type PostgresOutbox } from "./postgres.js";
export { openSqliteOutbox, type SqliteOutbox } from "./sqlite.js";
export type { OutboxTaskSpec, RefusedTask, Relay, RelayOptions } from "./types.js";
