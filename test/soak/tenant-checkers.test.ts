import { expect, test } from "vitest";
import { checkQuotas, quotaCoverage } from "../../soak/quotas/checker.js";
import { QUOTAS } from "../../soak/run.js";
import {
  checkSchedules,
  SCHEDULES,
  type ScheduleGuarantee,
  type ScheduleHistory,
} from "../../soak/schedules/checker.js";

const run = (name: string, schedule: string, scheduledTime: number, created = scheduledTime + 5) => ({
  name,
  schedule,
  scheduledTime,
  created,
});

function soundHistory(): ScheduleHistory {
  const first = SCHEDULES.map(({ name }) => run(`first-${name}`, name, 6000));
  const again = [...first, run("second", "overlapping-0", 7000)];
  return { listings: [first, again], lastTasks: new Set(["second"]), calmSince: 1000 };
}

test("the checker of schedules accepts a task that is listed twice, and an overlap that is allowed", () => {
  expect(checkSchedules(soundHistory())).toEqual([]);
});

test.each<[ScheduleGuarantee, (history: ScheduleHistory) => unknown]>([
  ["no scheduled time makes two tasks", ({ listings }) => listings.push([run("copy", "single-0", 6000)])],
  [
    "a task is made at a time of its schedule, and not before",
    ({ listings }) => listings.push([run("early", "single-0", 8000, 7999)]),
  ],
  [
    "a task is made at a time of its schedule, and not before",
    ({ listings }) => listings.push([run("odd", "single-2", 7000)]),
  ],
  [
    "a schedule has one live task unless it allows overlap",
    ({ listings }) => listings[1].push(run("beside", "single-0", 7000)),
  ],
  ["a schedule moves on only with its task", ({ lastTasks }) => lastTasks.add("never stored")],
  ["every schedule goes on after the faults", (history) => Object.assign(history, { calmSince: 6500 })],
])("the checker of schedules finds a breach of: %s", (guarantee, spoil) => {
  const history = soundHistory();
  spoil(history);
  expect(new Set(checkSchedules(history).map((violation) => violation.guarantee))).toEqual(new Set([guarantee]));
});

const tasks = (count: number, tag: string, sizeBytes: number) => Array(count).fill({ tag, sizeBytes });
const inOwnTags = (count: number) => Array.from({ length: count }, (_, tag) => ({ tag: `${tag}`, sizeBytes: 100 }));

test.each([
  ["max_tasks_per_tag", (more: number) => tasks(QUOTAS.tasksPerTag + more, "a", 10)],
  ["a tag's own max_tasks", (more: number) => tasks(QUOTAS.payingTasks + more, QUOTAS.payingTag, 10)],
  ["storage_limit_per_tag", (more: number) => tasks(1, "a", QUOTAS.bytesPerTag + more)],
  ["storage_limit", (more: number) => inOwnTags(QUOTAS.queueBytes / 100 + more)],
])("the checker of quotas tells when %s is full, and when it is passed", (quota, listing) => {
  const [full, passed] = [{ listings: [listing(0)] }, { listings: [listing(1)] }];
  expect(checkQuotas(full)).toEqual([]);
  expect(Object.entries(quotaCoverage(full)).filter(([, count]) => count > 0)).toEqual([
    [`times that ${quota} was full`, 1],
  ]);
  expect(checkQuotas(passed).map(({ evidence }) => evidence.quota)).toEqual([quota]);
});
