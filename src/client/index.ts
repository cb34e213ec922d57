export { Deferred } from "./deferred/deferred.js";
export type { DeferOptions, DeferredOptions } from "./deferred/types.js";
export { LeaseholdError } from "./error.js";
export type { Jsonified } from "./json.js";
export { Leasehold } from "./leasehold.js";
export * from "./outbox/index.js";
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
