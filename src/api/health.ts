import { ServiceError } from "../core/errors.js";

type Phase = "starting" | "running" | "stopping";

/** Tracks whether the server is ready to receive calls. */
export class Health {
  #watcher: ((serving: boolean) => void) | undefined;
  #phase: Phase = "starting";
  #hasStore = true;

  get serving(): boolean {
    return this.#phase === "running" && this.#hasStore;
  }

  /** Whether the store is reachable. Unlike `serving`, this can be true while the server starts or stops. */
  get hasStore(): boolean {
    return this.#hasStore;
  }

  enter(phase: Phase): void {
    this.#phase = phase;
    this.#watcher?.(this.serving);
  }

  setHasStore(hasStore: boolean): void {
    this.#hasStore = hasStore;
    this.#watcher?.(this.serving);
  }

  /** Calls `watcher` immediately, and again after every change. There is one watcher: gRPC's health service. */
  watch(watcher: (serving: boolean) => void): void {
    this.#watcher = watcher;
    watcher(this.serving);
  }

  /**
   * Throws while the server is starting. The ports open before the queue file is applied, and no call may see the old
   * queue settings.
   */
  checkStarted(): void {
    if (this.#phase === "starting") throw new ServiceError("TRANSIENT_ERROR", "the server is starting");
  }
}
