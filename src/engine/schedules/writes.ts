import { isDeepStrictEqual } from "node:util";
import { ServiceError } from "../../core/errors.js";
import { LIMITS, MIB } from "../../core/limits.js";
import type { Schedule } from "../../core/schedules/schedule.js";
import { number } from "../../core/text.js";
import { type ScheduleTotals, scheduleRowOf } from "../../store/schedule-table.js";
import type { Transaction } from "../../store/store.js";

/** The schedules that one step reads. With their tasks they come to 4 MiB at most. */
export const SCHEDULES_PER_STEP = 250;

export function isUnchanged(before: Schedule, after: Schedule): boolean {
  const [one, other] = [before, after].map((schedule) => scheduleRowOf(schedule).slice(0, -1));
  return isDeepStrictEqual(one, other) && Buffer.compare(before.task.payload, after.task.payload) === 0;
}

/**
 * Every schedule that a transaction adds, replaces or deletes goes through this, which keeps the totals in step and
 * within their limits. The totals are locked only if they change, so a put that changes nothing waits for no other.
 */
export class ScheduleWrites {
  readonly #tx: Transaction;
  readonly #changed = new Map<number, Schedule>();
  #totals: ScheduleTotals | undefined;

  constructor(tx: Transaction) {
    this.#tx = tx;
  }

  /** Throws if the schedule does not fit. A dry run only checks that. */
  async put(before: Schedule | undefined, after: Schedule, isDryRun: boolean): Promise<void> {
    if (before !== undefined && isUnchanged(before, after)) return;
    const [added, growth] = [before === undefined ? 1 : 0, after.size - (before?.size ?? 0)];
    if (added !== 0 || growth !== 0) {
      this.#totals ??= await this.#tx.schedules.lockTotals();
      const totals = { count: this.#totals.count + added, bytes: this.#totals.bytes + growth };
      // The file's schedules always fit, or a writer who has used up the room could keep a server from starting.
      if (!after.isFromFile) {
        if (added > 0 && totals.count > LIMITS.schedules) throw noRoom(`${number(LIMITS.schedules)} schedules`);
        if (growth > 0 && totals.bytes > LIMITS.scheduleBytes)
          throw noRoom(`${LIMITS.scheduleBytes / MIB} MiB of schedules' tasks`);
      }
      if (!isDryRun) this.#totals = totals;
    }
    if (!isDryRun) this.#changed.set(after.id, after);
  }

  async delete(schedules: readonly Schedule[]): Promise<void> {
    if (schedules.length === 0) return;
    const sizes = await this.#tx.schedules.delete(schedules.map(({ id }) => id));
    const { count, bytes } = this.#totals ?? (await this.#tx.schedules.lockTotals());
    this.#totals = { count: count - sizes.length, bytes: sizes.reduce((left, size) => left - size, bytes) };
  }

  async close(): Promise<void> {
    if (this.#changed.size > 0) await this.#tx.schedules.put([...this.#changed.values()]);
    if (this.#totals !== undefined) await this.#tx.schedules.setTotals(this.#totals);
  }
}

function noRoom(limit: string): ServiceError {
  return new ServiceError("STORAGE_LIMIT_EXCEEDED", `the schedule does not fit: a server holds at most ${limit}`);
}

export async function deleteSchedules(tx: Transaction, schedules: readonly Schedule[]): Promise<void> {
  const writes = new ScheduleWrites(tx);
  await writes.delete(schedules);
  await writes.close();
}

/** Deletes some schedules of a queue that the transaction has to itself. Resolves to false if it had none. */
export async function deleteSomeSchedulesOf(tx: Transaction, queue: string): Promise<boolean> {
  const found = await tx.schedules.list([{ queue, afterName: "", owner: null }], SCHEDULES_PER_STEP);
  await deleteSchedules(tx, found);
  return found.length > 0;
}
