import { setTimeout as sleep } from "node:timers/promises";
import type { InProcessClient, Workload } from "../systems/system.js";
import { payloadOf, Tally } from "./payloads.js";
import { msTakenBy, times } from "./statistics.js";

/** A worker would wait for ever for a task that is lost. */
function lost(): Promise<number> {
  return sleep(60_000, Number.NaN, { ref: false });
}

/** Enqueues `count` tasks, and returns the milliseconds that took. */
export function fill(
  client: InProcessClient,
  { callers, batch, payloadBytes }: Workload,
  count: number,
): Promise<number> {
  let sent = 0;
  const call = async (caller: number): Promise<void> => {
    while (sent < count) {
      const payloads = times(batch, () => payloadOf(sent++, payloadBytes));
      await client.enqueue(payloads, caller);
    }
  };
  return msTakenBy(() => Promise.all(times(callers, call)));
}

/** Finishes the tally's tasks, and returns the milliseconds from the first of them, so that no start-up counts. */
export async function drain(name: string, client: InProcessClient, workload: Workload, tally: Tally): Promise<number> {
  const ms = (await Promise.race([client.drain(workload, tally), lost()])) - tally.firstAt;
  tally.check(name);
  return ms;
}

export async function fillAndDrain(
  name: string,
  client: InProcessClient,
  workload: Workload,
  count: number,
): Promise<number> {
  return (
    (await fill(client, workload, count)) +
    (await drain(name, client, workload, new Tally(count, workload.payloadBytes)))
  );
}
