import { groupBy } from "../group-by.js";

/** A task that a schedule made, as its metadata describes it. */
export interface ScheduledTask {
  readonly name: string;
  readonly schedule: string;
  readonly scheduledTime: number;
  readonly created: number;
}

export interface SoakSchedule {
  readonly name: string;
  /** It runs whenever the time is a multiple of this. */
  readonly everySeconds: number;
  readonly allowOverlap: boolean;
}

export const SCHEDULES: readonly SoakSchedule[] = [1, 1, 2, 3].flatMap((everySeconds, index) =>
  [true, false].map((allowOverlap) => ({
    name: `${allowOverlap ? "overlapping" : "single"}-${index}`,
    everySeconds,
    allowOverlap,
  })),
);

export interface ScheduleHistory {
  /** Each listing has tasks that were live together. Every task that the queue ever held is in one of them. */
  readonly listings: ScheduledTask[][];
  /** What the servers gave as a schedule's `last_task`. */
  readonly lastTasks: Set<string>;
  /** When the faults were over. */
  calmSince: number;
}

export function emptyScheduleHistory(): ScheduleHistory {
  return { listings: [], lastTasks: new Set(), calmSince: Infinity };
}

export type ScheduleGuarantee =
  | "no scheduled time makes two tasks"
  | "a task is made at a time of its schedule, and not before"
  | "a schedule has one live task unless it allows overlap"
  | "a schedule moves on only with its task"
  | "every schedule goes on after the faults";

interface Violation {
  readonly guarantee: ScheduleGuarantee;
  readonly evidence: unknown;
}

function tasksOf({ listings }: ScheduleHistory): ScheduledTask[] {
  return [...new Map(listings.flat().map((task) => [task.name, task])).values()];
}

export function checkSchedules(history: ScheduleHistory): Violation[] {
  const tasks = tasksOf(history);
  const names = new Set(tasks.map(({ name }) => name));
  const violations = (guarantee: ScheduleGuarantee, found: readonly unknown[]): Violation[] =>
    found.map((evidence) => ({ guarantee, evidence }));
  const doubles = [...groupBy(tasks, (task) => `${task.schedule}/${task.scheduledTime}`).values()];
  const isOnTime = ({ schedule, scheduledTime, created }: ScheduledTask): boolean =>
    created >= scheduledTime &&
    SCHEDULES.some(({ name, everySeconds }) => name === schedule && scheduledTime % (everySeconds * 1000) === 0);
  const singles = SCHEDULES.filter(({ allowOverlap }) => !allowOverlap).flatMap(({ name }) =>
    history.listings.map((listing) => listing.filter(({ schedule }) => schedule === name)),
  );
  return [
    ...violations(
      "no scheduled time makes two tasks",
      doubles.filter((copies) => copies.length > 1),
    ),
    ...violations(
      "a task is made at a time of its schedule, and not before",
      tasks.filter((task) => !isOnTime(task)),
    ),
    ...violations(
      "a schedule has one live task unless it allows overlap",
      singles.filter((live) => live.length > 1),
    ),
    ...violations(
      "a schedule moves on only with its task",
      [...history.lastTasks].filter((name) => !names.has(name)),
    ),
    ...violations("every schedule goes on after the faults", stoppedSchedules(history)),
  ];
}

export function stoppedSchedules(history: ScheduleHistory): string[] {
  const recent = tasksOf(history).filter(({ scheduledTime }) => scheduledTime > history.calmSince);
  return SCHEDULES.map(({ name }) => name).filter((name) => !recent.some(({ schedule }) => schedule === name));
}

export function scheduleCoverage(history: ScheduleHistory): Record<string, number> {
  const tasks = tasksOf(history);
  return {
    "scheduled runs": tasks.length,
    "scheduled runs during the faults": tasks.filter(({ created }) => created < history.calmSince).length,
  };
}
