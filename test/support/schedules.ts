import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Schedule, ScheduleSchema } from "../../gen/leasehold/v1/schedule_service_pb.js";
import type { QueueDriver } from "./queue.js";
import { epochMs, type Schedules } from "./rpc.js";

export type ScheduleFields = Exclude<MessageInitShape<typeof ScheduleSchema>, Schedule>;

/** The calls on one queue's schedules. A schedule is called "s" and runs every minute, unless a test says otherwise. */
export class ScheduleDriver {
  constructor(
    private readonly server: { readonly schedules: Schedules },
    private readonly queue = "jobs",
  ) {}

  async put(fields: ScheduleFields = {}, dryRun = false) {
    const schedule = { queue: this.queue, name: "s", cron: "* * * * *", ...fields };
    return (await this.server.schedules.putSchedule({ schedule, dryRun })).schedule as Schedule;
  }

  async get(name = "s") {
    return (await this.server.schedules.getSchedule({ queue: this.queue, name })).schedule as Schedule;
  }

  async nextRun(name = "s") {
    return epochMs((await this.get(name)).nextRuns[0]);
  }

  run(name = "s") {
    return this.server.schedules.runSchedule({ queue: this.queue, name });
  }

  delete(name = "s") {
    return this.server.schedules.deleteSchedule({ queue: this.queue, name });
  }

  /** Follows the page tokens to the end. With `queue: ""` it lists every queue. */
  async pages(fields: { queue?: string; pageSize?: number } = {}) {
    const pages: Schedule[][] = [];
    let pageToken = "";
    do {
      const page = await this.server.schedules.listSchedules({ queue: this.queue, ...fields, pageToken });
      pages.push(page.schedules);
      pageToken = page.nextPageToken;
    } while (pageToken !== "");
    return pages;
  }

  async names(queue = this.queue) {
    return (await this.pages({ queue, pageSize: 1000 })).flat().map(({ name }) => name);
  }
}

/** Returns the schedule and the scheduled time of each of a queue's tasks. */
export async function runsIn(queue: QueueDriver): Promise<[schedule: string, time: number][]> {
  const tasks = (await queue.pages({ pageSize: 1000 })).flat();
  return tasks.flatMap(({ spec }) => {
    const { "leasehold-schedule": name, "leasehold-scheduled-time": time = "" } = spec?.metadata ?? {};
    return name === undefined ? [] : [[name, Date.parse(time)]];
  });
}

export const timesIn = async (queue: QueueDriver): Promise<number[]> => (await runsIn(queue)).map(([, time]) => time);
