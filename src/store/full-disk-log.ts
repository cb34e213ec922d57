import { ServiceError } from "../core/errors.js";
import type { Clock } from "../core/runtime/clock.js";
import type { Log } from "../core/runtime/log.js";
import { MINUTE } from "../core/time.js";
import type { Store } from "./store.js";

/**
 * Returns `store` with a warning each minute in which a write finds its disk full. A full disk is no outage, because a
 * load balancer would then cut off the workers whose deletes make room.
 */
export function withFullDiskLog(store: Store, log: Log, clock: Clock): Store {
  let warnedAt = -Infinity;
  function warn(cause: string): void {
    if (Math.abs(clock.now() - warnedAt) < MINUTE) return;
    warnedAt = clock.now();
    log.warn({ cause }, "the store's disk is full");
  }
  function rethrow(error: unknown): never {
    if (error instanceof ServiceError && error.reason === "DISK_FULL") warn(error.message);
    throw error;
  }
  return {
    ...store,
    write: (work, options) => store.write(work, options).catch(rethrow),
    diskShortage(taskBytes) {
      const shortage = store.diskShortage(taskBytes);
      if (shortage !== undefined) warn(shortage);
      return shortage;
    },
  };
}
