import { expect, onTestFinished } from "vitest";
import { readCronFile } from "../../src/config/cron-file.js";
import { readQueueFile } from "../../src/config/queue-file.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { MINUTE } from "../../src/core/time.js";
import { sharedStore } from "../cluster/cluster.js";
import { startHandler } from "../support/handler.js";
import { launchOn } from "../support/launch.js";
import { QueueDriver, times } from "../support/queue.js";
import { bytes, connect } from "../support/rpc.js";
import { scrape } from "../support/scrape.js";
import { START } from "../support/server.js";

export const MINUTES = 75;

/** One series in the form that `promtool test rules` reads. */
export interface Series {
  readonly series: string;
  readonly values: string;
}

interface Attempt {
  readonly minute: number;
  /** The task's place among those of its queue that are attempted in this minute. */
  readonly index: number;
}

interface Story {
  /** How many tasks arrive each minute. Without it, the queue gets one task at the start. */
  readonly perMinute?: number;
  readonly retry?: object;
  /** Whether an attempt succeeds. Without it, a worker leases tasks and never reports. */
  readonly succeeds?: (attempt: Attempt) => boolean;
}

const always = (): boolean => true;
const never = (): boolean => false;
const HOURLY = { min_backoff_seconds: 3600 };

/** A name starts with the queue's mode. No queue has a retry limit unless it is given here. */
const QUEUES: Record<string, Story> = {
  "pull-failing": { perMinute: 1, retry: { min_backoff_seconds: 600 }, succeeds: never },
  "push-failing": { retry: { max_backoff_seconds: 60 }, succeeds: never },
  "pull-expiring": {},
  "pull-hourly-retry": { retry: HOURLY, succeeds: never },
  "push-hourly-retry": { retry: HOURLY, succeeds: never },
  "pull-mostly-failing": { perMinute: 3, retry: { task_retry_limit: 0 }, succeeds: ({ index }) => index === 0 },
  "push-gave-up": { retry: { task_retry_limit: 2 }, succeeds: never },
  "pull-abandoned": {},
  // The rest are healthy.
  "push-healthy": { perMinute: 1, succeeds: always },
  "pull-sometimes-failing": { perMinute: 2, succeeds: ({ index }) => index !== 1 },
  "pull-failed-once": { succeeds: ({ minute }) => minute > 1 },
  "push-short-outage": { perMinute: 1, succeeds: ({ minute }) => minute < 10 || minute > 13 },
  "pull-paused": { succeeds: never },
};

const JOBS: Record<string, { schedule: string; target?: string; succeeds: (minute: number) => boolean }> = {
  failing: { schedule: "every day 00:05", succeeds: never },
  "breaks-later": { schedule: "every 5 minutes", succeeds: (minute) => minute < 25 },
  "no-address": { schedule: "every 5 minutes", target: "nowhere", succeeds: always },
  // The rest are healthy.
  healthy: { schedule: "every 10 minutes", succeeds: always },
  "failed-once": { schedule: "every 2 minutes synchronized", succeeds: (minute) => minute !== 10 },
  "not-yet-run": { schedule: "1 of jun 09:00", succeeds: always },
};

function app() {
  const queue = Object.entries(QUEUES).map(([name, { retry }]) => ({
    name,
    ...(name.startsWith("pull") ? { mode: "pull" } : { rate: "100/s", bucket_size: 100 }),
    retry_parameters: retry,
  }));
  const cron = Object.entries(JOBS).map(([name, { schedule, target }]) => ({ url: `/${name}`, schedule, target }));
  return {
    queues: readQueueFile(bytes(JSON.stringify({ queue })), "queue.yaml").config,
    cron: readCronFile(bytes(JSON.stringify({ cron })), "cron.yaml").jobs,
  };
}

/** Plays the stories above on servers that share a store, restarts one on the way, and returns all their scrapes. */
export async function recordIncident(serverCount: number): Promise<Series[]> {
  const clock = new ManualClock(START);
  const minuteNow = () => (clock.now() - START) / MINUTE;
  const handler = await startHandler(({ url, headers, respond }) => {
    const story = QUEUES[String(headers["x-appengine-queuename"])];
    const minute = minuteNow();
    respond((story ? story.succeeds?.({ minute, index: 0 }) : JOBS[url.slice(1)].succeeds(minute)) ? 200 : 500);
  });
  const store = sharedStore();
  async function start() {
    const server = await launchOn(store, handler.url, { app: app(), clock });
    const connection = connect(server.address);
    onTestFinished(() => server.stop().finally(connection.close));
    return { ...server, ...connection };
  }
  const servers = await Promise.all(times(serverCount, start));
  async function isQuiet() {
    await Promise.all(servers.map((server) => server.settled()));
    return servers.every((server) => server.load().pushRequests === 0);
  }

  const recorded = new Map<string, (number | "_")[]>();
  for (let minute = 0; minute < MINUTES; minute++) {
    if (minute === 50) servers[0] = await servers[0].stop().then(start);
    // Failures go to the first server and successes to the last, so that no server's counters tell the whole story.
    const [first, last] = [servers[0], servers[serverCount - 1]];
    // Nothing happens in minute 0, so that Prometheus sees each counter before it rises.
    const plays = minute === 0 ? [] : Object.entries(QUEUES);
    await Promise.all(
      plays.map(([name, story]) => play(story, minute, new QueueDriver(first, name), new QueueDriver(last, name))),
    );
    await expect.poll(isQuiet).toBe(true);
    for (const [instance, server] of servers.entries()) {
      for (const [name, value] of Object.entries(await scrape(server))) {
        const [metric, labels] = name.split(/[{}]/);
        const series = `leasehold_${metric}{job="leasehold",instance="${instance}",${labels ?? ""}}`;
        const values = recorded.get(series) ?? times(MINUTES, () => "_" as const);
        recorded.set(series, Object.assign(values, { [minute]: value }));
      }
    }
    await expect.poll(isQuiet).toBe(true);
    clock.advance(MINUTE);
  }
  return [...recorded].map(([series, values]) => ({ series, values: values.join(" ") }));
}

/** Does one minute's work of a queue's producer and, for a pull queue, of its worker. */
async function play({ perMinute, succeeds }: Story, minute: number, failing: QueueDriver, finishing: QueueDriver) {
  const arrivals = perMinute ?? Number(minute === 1);
  if (arrivals > 0) await failing.add(...times(arrivals, () => ({})));
  if (failing.name === "pull-paused" && minute === 3) await failing.pause();
  if (failing.name === "pull-paused" && minute >= 3) return;
  if (failing.name.startsWith("push") || failing.name === "pull-abandoned") return;
  const held = await failing.lease();
  if (succeeds === undefined) return;
  await Promise.all(
    held.map((task, index) => (succeeds({ minute, index }) ? finishing.finish(task) : failing.fail(task))),
  );
}
