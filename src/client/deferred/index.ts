export { Deferred } from "./deferred.js";
export { PermanentTaskFailure } from "./failure.js";
export type { DeferOptions, DeferredOptions } from "./types.js";
