import type { CountedQueue } from "../../core/queues/queue.js";
import { firstFreeTaskId } from "../../core/tasks/task-name.js";
import { SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import { LAST_POSITION } from "../../store/task-table.js";
import type { Context } from "../context.js";
import { rescheduleCronJobs } from "../push/cron.js";
import { TaskScan } from "./steps.js";

/** If the clock steps back by less than this, nothing is corrected, and the tasks run slightly later. */
const TOLERANCE_MS = SECOND;

/**
 * When the system clock steps back, tasks that were meant to run at once appear to be scheduled for the future. This
 * job finds those tasks and makes them due again. It searches after each such step, and also when the server starts,
 * because the clock may have been set back while no server was running.
 *
 * Returns the job's step, which checks the clock and searches one page of tasks.
 */
export function followClock(context: Context): () => Promise<boolean> {
  const scan = new TaskScan(context, {
    queues: () => context.store.read(queuesToSearch),
    // Leased tasks go first, so that one whose lease ends meanwhile is still found.
    stages: ["leased", "waiting"],
    lockQueue: async (tx, name) => (await tx.queues.lockShared([name]))[0],
    range: (now) => ({ from: now + TOLERANCE_MS, to: LAST_POSITION.due }),
    applies: (_, { eta, createdAt }, now) => eta > now && eta <= createdAt,
    // For a leased task, `due` is the end of the lease. It stays as it is, because the holder relies on it.
    corrected: (task, now) => ({ ...task, eta: now, due: task.stage === "waiting" ? now : task.due }),
  });
  let lastSeen = Infinity;
  return async () => {
    const now = await context.store.read(async (tx) => tx.now);
    if (now < lastSeen) {
      await rescheduleCronJobs(context);
      scan.restart();
    }
    lastSeen = now;
    return scan.step();
  };
}

/**
 * Returns the queues that may hold affected tasks. Task ids grow with the clock, so the next id shows whether any
 * task was created at a time that is still in the future. If none was, there is nothing to search.
 */
async function queuesToSearch(tx: Transaction): Promise<string[]> {
  if ((await tx.account.get()).nextTaskId <= firstFreeTaskId(0, tx.now + TOLERANCE_MS)) return [];
  // An ordered queue is left alone, because each of its tags keeps a time that does not step back.
  const isAffected = ({ holdsCronJobs, settings, counts }: CountedQueue): boolean =>
    !holdsCronJobs && !settings.flowControl?.ordered && counts.tasks > 0;
  return (await tx.queues.all()).filter(isAffected).map(({ name }) => name);
}
