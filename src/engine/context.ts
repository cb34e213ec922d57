import type { Policy } from "../core/limits.js";
import type { AddressRules } from "../core/push-request.js";
import type { Store } from "../store/store.js";

/** What the engine's operations work with. */
export interface Context extends AddressRules {
  readonly store: Store;
  readonly policy: Policy;
}
