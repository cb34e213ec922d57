import { expect, test } from "vitest";
import { startKeeping } from "../support/kept.js";
import { namesOf, times } from "../support/queue.js";

/** SQLite keeps the payload of a task above 2 KiB apart, and reads the smaller ones of a lease as one piece. */
const LENGTHS = [0, 1, 5000, 0, 1977, 1978, 1979, 1980, 1981, 1982, 70_000, 3];

/** Each payload is different, and has zero bytes and bytes that are not UTF-8. */
const TASKS = times(37, (index) => ({
  name: `t${index + 10}`,
  tag: ["", "a", "", "", "b"][index % 5],
  priority: [0, 0, 3, 0, 0, 0, -2][index % 7],
  payload: Uint8Array.from(times(LENGTHS[index % LENGTHS.length], (at) => (at % 3 === 0 ? 0 : 255 - index - at))),
}));
const BY_PRIORITY = TASKS.toSorted((a, b) => b.priority - a.priority);

const contentOf = ({ name, payload }) => [name, Buffer.from(payload).toString("base64")];

test("tasks of all sizes, with and without tags, keep their order and their own payloads", async () => {
  const { jobs } = await startKeeping();
  await jobs.add(...TASKS);
  expect(namesOf((await jobs.pages({ pageSize: 4 })).flat())).toEqual(namesOf(TASKS));

  const untagged = await jobs.lease({ groupByTag: true });
  expect(untagged.map(contentOf)).toEqual(BY_PRIORITY.filter((task) => task.tag === "").map(contentOf));
  for (const task of untagged) await jobs.modify(task, 0);

  const leased = [...(await jobs.lease({ maxTasks: 7 })), ...(await jobs.lease())];
  expect(leased.map(contentOf)).toEqual(BY_PRIORITY.map(contentOf));

  await Promise.all(leased.map((task) => jobs.complete(task, "")));
  const kept = await Promise.all(TASKS.map(async ({ name }) => ({ ...(await jobs.get(name)).spec, name })));
  expect(kept.map(contentOf)).toEqual(TASKS.map(contentOf));
});

test("a lease whose payloads are all empty, or all large, has them", async () => {
  const { jobs } = await startKeeping();
  for (const length of [0, 5000]) {
    const tasks = TASKS.filter(({ payload, priority }) => payload.length === length && priority === 0);
    await jobs.add(...tasks);
    expect((await jobs.lease()).map(contentOf)).toEqual(tasks.map(contentOf));
  }
});
