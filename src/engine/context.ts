import type { Policy } from "../core/limits.js";
import type { Store } from "../store/store.js";

/** What the engine's operations work with. */
export interface Context {
  readonly store: Store;
  readonly policy: Policy;
  readonly appHostname: string | undefined;
}
