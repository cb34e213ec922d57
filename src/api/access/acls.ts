import { type Result, succeeded, toResult } from "../../core/errors.js";
import { ACL_CACHE_MS, type Acl } from "../../core/queues/principal.js";
import type { Cancel, Clock } from "../../core/runtime/clock.js";
import { findQueues } from "../../engine/transaction/lookup.js";
import type { Store } from "../../store/store.js";

/** A queue's ACL, or `null` if the queue has no ACL, or a ServiceError if the queue does not exist. */
type AclLookup = Result<Acl | null>;

/**
 * A short-lived cache of the queues' ACLs, so that a busy caller does not cost a store read for each call. It also
 * tells long polls and streams when to review their caller's access (see `watch`).
 */
export class Acls {
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #reviews = new Set<() => Promise<void>>();
  #cache = new Map<string, Promise<AclLookup>>();
  #cachedSince = 0;
  #previousLookup: Promise<unknown> = Promise.resolve();
  #cancelTimer: Cancel | undefined;

  constructor(store: Store, clock: Clock) {
    this.#store = store;
    this.#clock = clock;
  }

  /**
   * Returns the ACL of each queue, in order. Lookups resolve in the order in which they were made, so that an enqueue
   * whose ACL is cached cannot overtake an earlier enqueue that is waiting for the store.
   */
  of(queues: readonly string[]): Promise<AclLookup[]> {
    const age = this.#clock.now() - this.#cachedSince;
    if (age < 0 || age >= ACL_CACHE_MS) this.#clearCache();
    const cache = this.#cache;
    const missing = [...new Set(queues)].filter((queue) => !cache.has(queue)).map((queue) => ({ queue }));
    if (missing.length > 0) {
      const read = this.#store.read((tx) => findQueues(tx, missing));
      for (const { queue } of missing) {
        const found = read.then((queueNamed) => toResult(() => queueNamed(queue).settings.acl));
        cache.set(queue, found);
        // A failed lookup is not kept, because a queue that another server has just created must be usable at once.
        const evict = (): boolean => cache.delete(queue);
        found.then((acl) => succeeded(acl) || evict(), evict);
      }
    }
    const acls = Promise.all(queues.map((queue) => cache.get(queue) as Promise<AclLookup>));
    const result = Promise.allSettled([this.#previousLookup, acls]).then(() => acls);
    this.#previousLookup = Promise.allSettled([result]);
    return result;
  }

  /**
   * Clears the cache, and resolves once every waiting call has been reviewed. Call this whenever this server may have
   * changed who may do what.
   */
  async changed(): Promise<void> {
    this.#clearCache();
    await Promise.all([...this.#reviews].map((review) => review()));
  }

  /**
   * Runs `review` after each change on this server. With `polls`, also runs it on a timer, to notice changes made on
   * other servers. `review` must not reject.
   */
  watch(review: () => Promise<void>, { polls }: { readonly polls: boolean }): Cancel {
    this.#reviews.add(review);
    if (polls && this.#cancelTimer === undefined) this.#reviewLater();
    return () => {
      this.#reviews.delete(review);
      if (this.#reviews.size > 0) return;
      this.#cancelTimer?.();
      this.#cancelTimer = undefined;
    };
  }

  #reviewLater(): void {
    this.#cancelTimer = this.#clock.after(ACL_CACHE_MS, () => {
      this.#reviewLater();
      void this.changed();
    });
  }

  #clearCache(): void {
    this.#cache = new Map();
    this.#cachedSince = this.#clock.now();
  }
}
