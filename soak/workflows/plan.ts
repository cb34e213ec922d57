import type { SeededRandom } from "../seeded-random.js";

export interface PlannedTask {
  readonly key: string;
  readonly after: readonly string[];
  readonly always: boolean;
  readonly isPush: boolean;
  /** The key of the task that adds this one while it runs. */
  readonly addedBy?: string;
}

const EVENTS = ["none", "failure", "retry", "early retry", "cancel", "cancel of a task"] as const;

/** What one workflow consists of, and what is to happen to it. */
export interface Plan {
  readonly tasks: readonly PlannedTask[];
  /** A retry follows a failure. An early one does not wait for the finish. */
  readonly event: (typeof EVENTS)[number];
  /** The key of the task that is cancelled, or that fails for good until the first retry. */
  readonly victim: string;
}

/** Each shape picks a task's `after` from the keys of the earlier tasks. */
const SHAPES: Record<string, (earlier: string[], random: SeededRandom) => string[]> = {
  batch: () => [],
  chain: (earlier) => earlier.slice(-1),
  diamonds: (earlier) => [earlier.slice(-2), earlier.slice(-1), earlier.slice(-2, -1)][earlier.length % 3],
  random: (earlier, random) => earlier.filter(() => random.percent(40)),
};

/** The events take turns, so that a short run has each of them. */
export function planOf(turn: number, random: SeededRandom): Plan {
  const afterOf = random.pick(Object.values(SHAPES));
  const keys = Array.from({ length: random.between(3, 10) }, (_, index) => `task-${index}`);
  const firstAdded = random.percent(40) ? random.between(1, keys.length - 1) : keys.length;
  const addedBy = random.pick(keys.slice(0, firstAdded));
  const tasks = keys.map((key, index) => ({
    key,
    after: afterOf(keys.slice(0, index), random),
    always: random.percent(30),
    isPush: random.percent(30),
    addedBy: index < firstAdded ? undefined : addedBy,
  }));
  return { tasks, event: EVENTS[turn % EVENTS.length], victim: random.pick(keys.slice(0, Math.min(firstAdded, 3))) };
}
