import * as is from "./arguments.js";

/**
 * Throw this if no retry could succeed. From a worker's handler or a deferred function, it makes the task fail at once,
 * whatever retries it has left.
 */
export class PermanentTaskFailure extends Error {
  override readonly name: string = "PermanentTaskFailure";
}

/** Throw this from a worker's handler to run the task again after `seconds`. The attempt does not count. */
export class RetryLater extends Error {
  override readonly name: string = "RetryLater";
  readonly seconds: number;

  constructor(options: { readonly seconds: number }) {
    is.shaped({ seconds: is.anything })(options, "options");
    is.amount(options.seconds, "options.seconds");
    super(`the task is to run again in ${options.seconds} s`);
    this.seconds = options.seconds;
  }
}
