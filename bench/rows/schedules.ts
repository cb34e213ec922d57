import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "../../test/support/rpc.js";
import { payloadOf } from "../support/payloads.js";
import type { Server } from "../support/server.js";
import { msTakenBy, type Samples, times } from "../support/statistics.js";
import { type StoreName, startOn } from "../support/stores.js";
import { JOBS } from "../systems/leasehold.js";

const SCHEDULES = 100_000;
const PUTS_IN_FLIGHT = 200;
const OTHER = "other";
const QUEUES = [JOBS, { ...JOBS, name: OTHER }];
/** A server that has been busy first collects its garbage, which is no cost of being idle. */
const IDLE = { restSeconds: 15, rounds: 3, seconds: 10 } as const;
/** The schedules fall due this long after the first is put, which leaves time to put them all. */
const LEAD_SECONDS = 60;
const ZONES = ["UTC", "Europe/Paris", "America/New_York", "Asia/Tokyo"];

export const scheduleNames = (store: StoreName) => ({
  puts: `${store}: schedules put a second`,
  idle: `${store}: idle with 100,000 schedules, % of a core`,
  idleWithNone: `${store}: idle with no schedule, % of a core`,
  due: `${store}: time to enqueue for 100,000 schedules that fall due at once, s`,
  stall: `${store}: longest other call meanwhile, ms`,
});

export async function measureSchedules(samples: Samples, stores: readonly StoreName[]): Promise<void> {
  for (const store of stores) {
    const [full, empty] = [await startOn(store, QUEUES), await startOn(store, QUEUES)];
    try {
      await measure(samples, store, full, empty);
    } finally {
      await Promise.all([full.stop(), empty.stop()]);
    }
  }
}

async function measure(samples: Samples, store: StoreName, full: Server, empty: Server): Promise<void> {
  const names = scheduleNames(store);
  const dueAt = Math.ceil(Date.now() / 1000 + LEAD_SECONDS) * 1000;
  samples.add(names.puts, (SCHEDULES / (await msTakenBy(() => putAll(full, dueAt)))) * 1000);
  if (Date.now() > dueAt) throw new Error("the schedules took too long to put");

  const call = (): Promise<number> => msTakenBy(() => full.client.queue(OTHER).enqueue({ payload: payloadOf(0) }));
  await call();
  await sleep(dueAt - Date.now());
  const enqueued = waitForAll(full, dueAt);
  // A call starts every 10 ms whether or not the last has ended, so that a stall counts in full.
  const taken = [call()];
  while ((await Promise.race([enqueued, sleep(10)])) === undefined) taken.push(call());
  samples.add(names.due, (await enqueued) / 1000);
  samples.add(names.stall, Math.max(...(await Promise.all(taken))));

  // The other server gets as many tasks, so that the two differ only in their schedules.
  await empty.client.queue(JOBS.name).enqueueAll(times(SCHEDULES, (index) => ({ payload: payloadOf(index) })));
  await sleep(IDLE.restSeconds * 1000);
  for (let round = 0; round < IDLE.rounds; round++) {
    const before = [full.cpuSeconds(), empty.cpuSeconds()];
    await sleep(IDLE.seconds * 1000);
    samples.add(names.idle, ((full.cpuSeconds() - before[0]) / IDLE.seconds) * 100);
    samples.add(names.idleWithNone, ((empty.cpuSeconds() - before[1]) / IDLE.seconds) * 100);
  }
}

/** The schedules fall due together, but have 1,000 different expressions in each of several zones. */
async function putAll({ address }: Server, dueAt: number): Promise<void> {
  const due = new Date(dueAt);
  const { schedules, close } = connect(address);
  const wallTimes = ZONES.map((timeZone) => new Date(due.toLocaleString("en-US", { timeZone })));
  let next = 0;
  async function putNext(): Promise<void> {
    for (let index = next++; index < SCHEDULES; index = next++) {
      const [timezone, at] = [ZONES[index % ZONES.length], wallTimes[index % ZONES.length]];
      const variant = Math.floor(index / ZONES.length) % 1000;
      const [days, months] = [
        `${at.getDate()},${1 + (variant % 28)}`,
        `${1 + (variant % 12)},${1 + Math.floor(variant / 84)}`,
      ];
      const cron = `${at.getSeconds()} ${at.getMinutes()} ${at.getHours()} ${days} ${at.getMonth() + 1},${months} *`;
      const task = { payload: Buffer.from(payloadOf(index)) };
      await schedules.putSchedule({ schedule: { queue: JOBS.name, name: `tenant-${index}`, cron, timezone, task } });
    }
  }
  await Promise.all(times(PUTS_IN_FLIGHT, putNext)).finally(close);
}

/** Returns how long after `dueAt` the queue has a task for every schedule. */
async function waitForAll({ client }: Server, dueAt: number): Promise<number> {
  for (; Date.now() < dueAt + 120_000; await sleep(50)) {
    const { tasks } = (await client.queue(JOBS.name).get()).stats;
    if (tasks > SCHEDULES) throw new Error("a schedule has made two tasks");
    if (tasks === SCHEDULES) return Date.now() - dueAt;
  }
  throw new Error("some schedules have made no task");
}
