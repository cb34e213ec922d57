import { LIMITS } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import type { Task } from "../../core/tasks/task.js";
import type { TaskLists } from "../../store/task-table.js";

// A repair makes live tasks out of stored ones: the skipped tasks, and a copy of `on_finish`.

/** Returns the tasks that still exist, with their payloads, by their ids. */
export async function readWhole(
  table: TaskLists<Omit<Task, "payload">>,
  ids: readonly number[],
): Promise<Map<number, Task>> {
  const [found, payloads] = await Promise.all([table.getByIds(ids), table.payloads(ids, LIMITS.payloadBytes)]);
  const whole = found.filter(({ id }) => payloads.has(id));
  return new Map(whole.map((task) => [task.id, { ...task, payload: payloads.get(task.id) as Uint8Array }]));
}

/** Returns whether a queue can take back a task that it once had. */
export function takesBack(queue: Queue | undefined, { request }: Task): queue is Queue {
  return queue?.deletedAt === null && queue.settings.mode === (request === null ? "pull" : "push");
}
