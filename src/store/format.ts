import { SetupError } from "../core/errors.js";

/** Refuses a store that a later release has written. */
export function checkFormat(store: string, found: number, known: number): void {
  if (found > known) {
    throw new SetupError(
      `the store ${store} has format ${found}, newer than this Leasehold's ${known}: upgrade Leasehold`,
    );
  }
}

export function unfinishedCopy(store: string): SetupError {
  return new SetupError(`the store ${store} is the target of a copy that did not finish: run leasehold copy again`);
}
