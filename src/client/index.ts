export * from "./deferred/index.js";
export { LeaseholdError } from "./error.js";
export { Leasehold } from "./leasehold.js";
export * from "./outbox/index.js";
export { readTaskHeaders, type TaskHeaders } from "./push/task-headers.js";
export { type VerifyOptions, verifyTaskHeaders } from "./push/verify.js";
export type { Queue } from "./queue.js";
export type * from "./types.js";
export type * from "./worker/types.js";
