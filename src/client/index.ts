export { type DeferOptions, Deferred, type DeferredOptions } from "./deferred/deferred.js";
export { LeaseholdError } from "./error.js";
export type { Jsonified } from "./json.js";
export { Leasehold } from "./leasehold.js";
export { openPostgresOutbox, type PostgresOutbox } from "./outbox/postgres.js";
export type { Relay, RelayOptions } from "./outbox/relay.js";
export type { OutboxTaskSpec, RefusedTask } from "./outbox/row.js";
export { openSqliteOutbox, type SqliteOutbox } from "./outbox/sqlite.js";
export { readTaskHeaders, type TaskHeaders } from "./push/task-headers.js";
export { type VerifyOptions, verifyTaskHeaders } from "./push/verify.js";
export type { Queue } from "./queue.js";
export { PermanentTaskFailure, RetryLater } from "./thrown.js";
export type * from "./types.js";
export type {
  BatchHandler,
  StopOptions,
  TaskHandler,
  WorkBatchesOptions,
  Worker,
  WorkOptions,
} from "./worker/types.js";
