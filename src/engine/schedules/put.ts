import { type Result, ServiceError } from "../../core/errors.js";
import { type Caller, isSameEmail } from "../../core/queues/principal.js";
import type { Clock } from "../../core/runtime/clock.js";
import { newSchedule, redefined, runAfter } from "../../core/schedules/planning.js";
import { keyText, type Schedule, type ScheduleDefinition, trialTask } from "../../core/schedules/schedule.js";
import type { AdmissionContext } from "../tasks/admission.js";
import { lockQueuesShared } from "../transaction/lookup.js";
import { WriteBatcher, type WriteCall } from "../transaction/write-batcher.js";
import { checkKey, checkOwner, type ScheduleReport } from "./access.js";
import type { Scheduler } from "./scheduler.js";
import { ScheduleWrites } from "./writes.js";

interface PutCall extends WriteCall<ScheduleDefinition> {
  readonly items: readonly [ScheduleDefinition];
  readonly caller: Caller;
  readonly isDryRun: boolean;
}

/** Every process of an app may put all its schedules when it starts, so puts share transactions as enqueues do. */
export type PutBatcher = WriteBatcher<PutCall, ScheduleReport>;

interface PutContext {
  readonly schedulePuts: PutBatcher;
  readonly scheduler: Scheduler;
  readonly clock: Clock;
}

export async function putSchedule(
  { schedulePuts, scheduler, clock }: PutContext,
  definition: ScheduleDefinition,
  caller: Caller,
  isDryRun: boolean,
): Promise<ScheduleReport> {
  checkKey(definition);
  // This checks the times, and leaves the transaction little to work out.
  runAfter(definition, clock.now());
  const report = await schedulePuts.submit({ items: [definition], caller, isDryRun });
  if (report.schedule.nextRun !== null) scheduler.wake(report.schedule.nextRun - report.now);
  return report;
}

export function createPutBatcher(context: AdmissionContext): PutBatcher {
  const { policy, appHostname, urlGuard, sendRights } = context;
  return new WriteBatcher(context, async (tx, ledger, calls) => {
    const keys = calls.flatMap(({ items }) => items);
    const [found, queueNamed] = await Promise.all([tx.schedules.lock(keys), lockQueuesShared(tx, keys)]);
    // This may lock the account's totals, so it must wait until the queues are locked.
    const { nextTaskId } = await tx.account.reserve(keys.length);
    if (calls.some(({ caller }) => !caller.admin)) await sendRights.refresh(tx);
    const { now } = tx;
    const stored = new Map<string, Schedule>(found.map((schedule) => [keyText(schedule), schedule]));
    const writes = new ScheduleWrites(tx);

    async function put({ items: [definition], caller, isDryRun }: PutCall, id: number): Promise<ScheduleReport> {
      const queue = queueNamed(definition.queue);
      const before = stored.get(keyText(definition));
      if (before !== undefined) checkOwner(before, caller.admin ? undefined : caller.email);
      const rules = { queue, id, now, etaHorizonMs: policy.etaHorizonMs, appHostname, urlGuard, sender: caller };
      sendRights.check(queue, trialTask(definition, rules));
      // An admin who changes a writer's schedule does not lend it an admin's rights.
      const isAnothers = before !== undefined && !isSameEmail(before.creator.email, caller.email);
      const creator = isAnothers ? before.creator : { email: caller.email, admin: caller.admin };
      const schedule = before
        ? { ...redefined(before, definition, now), creator }
        : newSchedule(definition, { id, creator, isFromFile: false }, now);
      await writes.put(before, schedule, isDryRun);
      if (!isDryRun) stored.set(keyText(schedule), schedule);
      if (!isDryRun && schedule.plannedAt !== before?.plannedAt) ledger.useId(id);
      return { schedule, queue, now };
    }

    const results: Result<ScheduleReport>[] = [];
    for (const [index, call] of calls.entries()) results.push(await put(call, nextTaskId + index).catch(asResult));
    await writes.close();
    return results;
  });
}

function asResult(error: unknown): ServiceError {
  if (error instanceof ServiceError) return error;
  throw error;
}
