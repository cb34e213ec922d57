import { randomUUID } from "node:crypto";
import * as is from "../arguments.js";
import { clientError, LeaseholdError } from "../error.js";
import { specMessage } from "../task-spec.js";
import { MS_PER_SECOND } from "../time.js";
import { SendSpans } from "../tracing.js";
import type { TaskSpec } from "../types.js";

/** A task to add to the outbox. It has no `name`, because the outbox generates one. */
export type OutboxTaskSpec = Omit<TaskSpec, "name">;

/** A task that the server refused for good. It stays in the outbox until it is retried or discarded. */
export interface RefusedTask {
  readonly name: string;
  readonly queue: string;
  /** The task as it was added, with any countdown converted to an `eta`. `undefined` if the row cannot be read. */
  readonly spec: OutboxTaskSpec | undefined;
  readonly reason: string;
  readonly message: string;
}

/** `refusal` is the error that the task was refused with, as JSON with `reason` and `message`. */
export type RefusedRow = Readonly<Record<"name" | "task" | "refusal", string>>;

/**
 * The format version of the `task` column. A relay skips the rows of a later format, so any change to `StoredTask` needs
 * a new number. The earlier formats have some of this one's fields, and are read in the same way.
 */
export const FORMAT = 3;

/** A row with no `keepSeconds` and no `metadata` has this format, so that the relays of a rolling deploy all send it. */
const PLAIN_FORMAT = 2;

interface StoredTask extends Omit<OutboxTaskSpec, "payload" | "params" | "eta" | "countdownSeconds"> {
  readonly queue: string;
  /** The payload, in base64. */
  readonly payload?: string;
  readonly params?: [string, string][];
  /** Milliseconds since 1970. */
  readonly eta?: number;
}

/**
 * Checks a task and generates its name. All the application's text is stored as JSON, so that any text column can hold
 * it.
 */
export function newRow(queue: string, spec: OutboxTaskSpec): { name: string; format: number; task: string } {
  is.text(queue, "queue");
  const checked = specMessage(spec, "spec", {});
  if (checked.name !== "") throw clientError("INVALID_TASK_NAME", "spec.name must be left out of a transactional task");
  const { name: _, payload, params, eta, countdownSeconds, ...fields }: TaskSpec = spec;
  if (eta !== undefined && countdownSeconds !== undefined) {
    throw clientError("INVALID_ETA", "spec must have eta or countdownSeconds, not both");
  }
  const name = `outbox-${randomUUID()}`;
  SendSpans.start([{ queue, task: checked }])?.end([{ name }]);
  const stored: StoredTask = {
    ...fields,
    metadata: Object.keys(checked.metadata).length > 0 ? checked.metadata : spec.metadata,
    queue,
    payload: payload === undefined ? undefined : Buffer.from(checked.payload).toString("base64"),
    params: params && checked.params.map(({ key, value }) => [key, value]),
    eta: countdownSeconds === undefined ? eta?.getTime() : Date.now() + Math.round(countdownSeconds * MS_PER_SECOND),
  };
  const format = spec.keepSeconds === undefined && stored.metadata === undefined ? PLAIN_FORMAT : FORMAT;
  return { name, format, task: JSON.stringify(stored) };
}

export function readTask(task: string): { queue: string; spec: OutboxTaskSpec } | LeaseholdError {
  try {
    const { queue, payload, params, eta, ...rest }: StoredTask = JSON.parse(task);
    is.text(queue, "queue");
    const spec = {
      ...rest,
      ...(payload !== undefined && { payload: Buffer.from(payload, "base64") }),
      ...(params !== undefined && { params: new URLSearchParams(params) }),
      ...(eta !== undefined && { eta: new Date(eta) }),
    };
    return { queue, spec };
  } catch (error) {
    return clientError("INVALID_REQUEST", "the outbox row cannot be read", error);
  }
}

export function refusalOf({ reason, message }: LeaseholdError): string {
  return JSON.stringify({ reason, message });
}

export function refusedTaskOf({ name, task, refusal }: RefusedRow): RefusedTask {
  const { reason, message } = JSON.parse(refusal) as RefusedTask;
  const read = readTask(task);
  return { name, ...(read instanceof LeaseholdError ? { queue: "", spec: undefined } : read), reason, message };
}

export function noTransaction(): LeaseholdError {
  return clientError("INVALID_REQUEST", "a task can be added to the outbox only inside an open transaction");
}
