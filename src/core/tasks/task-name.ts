import { ServiceError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { quote } from "../text.js";

// A generated name contains its task's id, so it needs neither an index nor a tombstone.
const GENERATED_PREFIX = "auto--";
const GENERATED_DIGITS = 14;
const GENERATED_NAME = new RegExp(`^${GENERATED_PREFIX}[0-9a-f]{${GENERATED_DIGITS}}$`);

const TASK_NAME = new RegExp(`^[A-Za-z0-9_-]{1,${LIMITS.taskNameLength}}$`);
export const TASK_NAME_RULE = `1 to ${LIMITS.taskNameLength} letters, digits, hyphens or underscores`;

/**
 * A new id is never below the current time multiplied by this, so that a store restored from a backup does not generate
 * names that it had already used.
 */
export const IDS_PER_MS = 64;

export function firstFreeTaskId(nextUnused: number, now: number): number {
  return Math.max(nextUnused, now * IDS_PER_MS);
}

export function generatedName(id: number): string {
  return GENERATED_PREFIX + BigInt(id).toString(16).padStart(GENERATED_DIGITS, "0");
}

export function isGeneratedName(name: string): boolean {
  return name.startsWith(GENERATED_PREFIX);
}

export function idOfGeneratedName(name: string): number | undefined {
  return GENERATED_NAME.test(name) ? Number.parseInt(name.slice(GENERATED_PREFIX.length), 16) : undefined;
}

export function isTaskName(name: string): boolean {
  return TASK_NAME.test(name);
}

export function checkTaskName(name: string): void {
  if (!isTaskName(name)) throw new ServiceError("INVALID_TASK_NAME", `name ${quote(name)} must be ${TASK_NAME_RULE}`);
}

export function checkChosenName(name: string): void {
  checkTaskName(name);
  if (isGeneratedName(name)) {
    throw new ServiceError(
      "INVALID_TASK_NAME",
      `name must not start with "${GENERATED_PREFIX}", as generated names do`,
    );
  }
}
