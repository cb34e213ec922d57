export const PRIORITY = { lowest: -9, highest: 9 } as const;

/** The priorities of a queue that has never been given another. */
export const DEFAULT_PRIORITIES: readonly number[] = [0];

/** Returns a list of priorities with one more in it. Such a list is always in descending order. */
export function withPriority(priorities: readonly number[], priority: number): readonly number[] {
  return priorities.includes(priority) ? priorities : [...priorities, priority].sort((a, b) => b - a);
}
