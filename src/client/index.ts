export { LeaseholdError } from "./error.js";
export { Leasehold } from "./leasehold.js";
export * from "./outbox/index.js";
export type { Queue } from "./queue.js";
export type * from "./types.js";
