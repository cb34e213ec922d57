import { drain, fill } from "../support/cycle.js";
import { withWatchedDisk } from "../support/disk.js";
import { Tally } from "../support/payloads.js";
import type { Samples } from "../support/statistics.js";
import { bullmq } from "../systems/bullmq.js";
import { leaseholdOnPostgres, leaseholdOnSqlite } from "../systems/leasehold.js";
import { rabbitmq } from "../systems/rabbitmq.js";
import type { InProcessSystem, System } from "../systems/system.js";
import { BATCHES, isMissing, SLOW_ONE } from "./cycles.js";

const HANDLER_MS = 2;
const TASKS = 800;

export const REAL_WORK_SYSTEMS = [leaseholdOnSqlite, leaseholdOnPostgres, bullmq, rabbitmq];

export function realWorkName(system: System): string {
  return `${system.name}: share of a worker's time in a handler of ${HANDLER_MS} ms, slow disk`;
}

/** Its handler computes, so the worker can do nothing else meanwhile. */
class WorkingTally extends Tally {
  override receive(payload: string): void {
    const finishAt = performance.now() + HANDLER_MS;
    super.receive(payload);
    while (performance.now() < finishAt);
  }
}

/** Empty handlers flatter a worker that fetches ahead, so this one has work to do. The first round only warms up. */
export function measureRealWork(samples: Samples, rounds: number, systems: readonly System[]): Promise<void> {
  return withWatchedDisk(async (disk) => {
    disk.setDelay(SLOW_ONE.syncDelayMs ?? 0);
    for (const system of REAL_WORK_SYSTEMS.filter((each) => systems.includes(each) && !isMissing(each))) {
      const running = (await system.start()) as InProcessSystem;
      for (let round = 0; round <= rounds; round++) {
        await fill(running, BATCHES, TASKS);
        const ms = await drain(system.name, running, SLOW_ONE, new WorkingTally(TASKS));
        if (round > 0) samples.add(realWorkName(system), (TASKS * HANDLER_MS) / ms);
      }
      await running.stop();
    }
  });
}
