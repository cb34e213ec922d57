import { LeaseholdError } from "../error.js";
import { readTask } from "./row.js";
import type { RefusedRow } from "./table.js";
import type { RefusedTask } from "./types.js";

export function refusalOf({ reason, message }: LeaseholdError): string {
  return JSON.stringify({ reason, message });
}

export function refusedTaskOf({ name, task, refusal }: RefusedRow): RefusedTask {
  const { reason, message } = JSON.parse(refusal) as RefusedTask;
  const read = readTask(task);
  return { name, ...(read instanceof LeaseholdError ? { queue: "", spec: undefined } : read), reason, message };
}
