import { setTimeout as sleep } from "node:timers/promises";
import { Leasehold, type Queue, type Task } from "../../dist/src/client/index.js";
import { collect } from "../collector.js";
import { type Part, rareCases, SCHEDULED, verdictOf } from "../run.js";
import { SeededRandom } from "../seeded-random.js";
import { waitFor } from "../wait-for.js";
import {
  SCHEDULES,
  type ScheduledTask,
  type ScheduleHistory,
  type SoakSchedule,
  scheduleCoverage,
  stoppedSchedules,
} from "./checker.js";

/** Runs schedules that every server's caller puts again and again, and leaves their queue empty. */
export async function runSchedules(part: Part<ScheduleHistory>): Promise<void> {
  const { history, seed, addresses, meanwhile, drainMs } = part;
  const client = new Leasehold({ address: addresses });
  let isOver = false;

  async function put(queue: Queue, { name, everySeconds, allowOverlap }: SoakSchedule): Promise<void> {
    const cron = `*/${everySeconds} * * * * *`;
    const { lastTask } = await queue.putSchedule({ name, cron, allowOverlap, task: {} });
    if (lastTask) history.lastTasks.add(lastTask);
  }

  async function putAgain(address: string, server: number): Promise<void> {
    const random = new SeededRandom(seed, `schedules/${server}`);
    const own = new Leasehold({ address, timeoutSeconds: 3 });
    while (!isOver) {
      await put(own.queue(SCHEDULED), random.pick(SCHEDULES)).catch(verdictOf);
      await sleep(random.between(0, 300));
    }
    await own.close();
  }

  async function direct(): Promise<void> {
    await meanwhile();
    history.calmSince = Date.now();
    const isEnough = (): boolean =>
      [...stoppedSchedules(history), ...rareCases(scheduleCoverage(history))].length === 0;
    await waitFor(drainMs, async () => isEnough());
    isOver = true;
  }

  async function produce(): Promise<void> {
    await Promise.all([direct(), ...addresses.map(putAgain)]);
    for (const { name } of SCHEDULES) {
      await client
        .queue(SCHEDULED)
        .deleteSchedule(name)
        .catch((error) => {
          if (error.reason !== "UNKNOWN_SCHEDULE") throw error;
        });
    }
  }

  const random = new SeededRandom(seed, "schedules/collector");
  await collect({
    addresses,
    queue: SCHEDULED,
    producers: produce(),
    pauseMs: () => 200,
    onListing(tasks) {
      history.listings.push(tasks.map(scheduledTaskOf));
      // Some tasks are left past their schedules' next times, so that runs have to be skipped.
      return tasks.filter(() => random.percent(25));
    },
  });
  await client.close();
}

function scheduledTaskOf({ name, metadata, created }: Task): ScheduledTask {
  const scheduledTime = Date.parse(metadata["leasehold-scheduled-time"]);
  return { name, schedule: metadata["leasehold-schedule"], scheduledTime, created: created.getTime() };
}
