import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { status } from "@grpc/grpc-js";
import { hasReason, LeaseholdError } from "../error.js";
import type { Leasehold } from "../leasehold.js";
import { printError } from "../thrown.js";
import { jitteredBackoffMs, MS_PER_SECOND } from "../time.js";
import { outsideTrace } from "../tracing.js";
import { type RefusedTask, readTask, refusalOf, refusedTaskOf } from "./row.js";
import { databaseError, type OutboxTable, type Row } from "./table.js";

export interface RelayOptions {
  /** How long to wait after finding nothing to send. Default: 0.2. */
  readonly pollSeconds?: number;
  /** Called on each failure. `refused` is set if the relay has given up on a task. Default: prints to stderr. */
  readonly onError?: (error: LeaseholdError, refused?: RefusedTask) => void;
}

export interface Relay {
  /** Stops the relay, and resolves once it no longer uses the database. Remaining rows wait for the next relay. */
  stop(): Promise<void>;
}

const ROWS_PER_ROUND = 100;
const DEFAULT_POLL_SECONDS = 0.2;
const FIRST_BACKOFF_MS = 200;
const MAX_BACKOFF_MS = 30_000;

/** The codes that mean that the task itself was refused, which a person must fix. Other errors are retried. */
const PERMANENT_CODES: readonly number[] = [
  status.INVALID_ARGUMENT,
  status.NOT_FOUND,
  status.FAILED_PRECONDITION,
  status.PERMISSION_DENIED,
];

/** Moves committed rows to the server. A row is deleted only after the server has accepted its task. */
export class OutboxRelay implements Relay {
  readonly #table: OutboxTable;
  readonly #client: Leasehold;
  readonly #onError: NonNullable<RelayOptions["onError"]>;
  readonly #stopping = new AbortController();
  readonly #ended: Promise<void>;

  constructor(table: OutboxTable, client: Leasehold, options: RelayOptions) {
    this.#table = table;
    this.#client = client;
    this.#onError = options.onError ?? print;
    setMaxListeners(0, this.#stopping.signal);
    this.#ended = this.#run((options.pollSeconds ?? DEFAULT_POLL_SECONDS) * MS_PER_SECOND);
  }

  stop(): Promise<void> {
    this.#stopping.abort();
    return this.#ended;
  }

  async #run(pollMs: number): Promise<void> {
    const { signal } = this.#stopping;
    let failures = 0;
    while (!signal.aborted) {
      let pauseMs: number;
      try {
        pauseMs = (await this.#round()) === ROWS_PER_ROUND ? 0 : pollMs;
        failures = 0;
      } catch (error) {
        this.#report(databaseError(error));
        pauseMs = backoffMs(++failures);
      }
      await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
  }

  /** Sends one batch of due rows, and resolves with the number of rows in it. */
  async #round(): Promise<number> {
    const rows = await this.#table.due(Date.now(), ROWS_PER_ROUND);
    const errors = await Promise.all(rows.map((row) => this.#send(row)));
    // A call is cancelled only if the relay is stopping or the client has closed. Either way, the relay ends.
    if (errors.some((error) => hasReason(error, "CANCELLED"))) this.#stopping.abort();
    await this.#table.clear(rows.filter((_, index) => errors[index] === undefined).map((row) => row.name));

    // An unreachable server fails every row in the same way, so each reason is reported only once.
    const transientErrors = new Map<string, LeaseholdError>();
    for (const [index, row] of rows.entries()) {
      const error = errors[index];
      if (error === undefined || this.#stopping.signal.aborted) continue;
      if (PERMANENT_CODES.includes(error.code)) {
        await this.#markRefused(row, error);
      } else {
        await this.#table.postpone(row.name, Date.now() + backoffMs(Number(row.failures) + 1));
        transientErrors.set(error.reason, error);
      }
    }
    for (const error of transientErrors.values()) this.#report(error);
    return rows.length;
  }

  /** Enqueues a row's task. Resolves with `undefined` on success, or if the server has seen the name before. */
  async #send({ name, task }: Row): Promise<LeaseholdError | undefined> {
    const read = readTask(task);
    if (read instanceof LeaseholdError) return read;
    try {
      await this.#client.queue(read.queue).enqueue({ ...read.spec, name }, { signal: this.#stopping.signal });
      return undefined;
    } catch (error) {
      return hasReason(error, "TASK_ALREADY_EXISTS", "TOMBSTONED_TASK") ? undefined : (error as LeaseholdError);
    }
  }

  async #markRefused(row: Row, error: LeaseholdError): Promise<void> {
    const refusal = refusalOf(error);
    if (await this.#table.refuse(row.name, refusal)) this.#report(error, refusedTaskOf({ ...row, refusal }));
  }

  /** Calls `onError` and catches its failures, because a callback that throws or rejects must not end the relay. */
  #report(error: LeaseholdError, refused?: RefusedTask): void {
    new Promise((resolve) => resolve(outsideTrace(() => this.#onError(error, refused)))).catch((failure) =>
      printError("leasehold outbox: onError failed:", failure),
    );
  }
}

function backoffMs(failures: number): number {
  return Math.round(jitteredBackoffMs(failures, FIRST_BACKOFF_MS, MAX_BACKOFF_MS));
}

function print(error: LeaseholdError, refused?: RefusedTask): void {
  const what = refused === undefined ? "will try again" : `${refused.name} is refused`;
  printError(`leasehold outbox: ${what}: ${JSON.stringify(error.message)}`);
}
