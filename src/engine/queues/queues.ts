import { ServiceError } from "../../core/errors.js";
import type { Policy } from "../../core/limits.js";
import { hasTagQuota, withoutPullLimits } from "../../core/queues/flow-control.js";
import {
  type CountedQueue,
  checkQueueName,
  DEFAULT_QUEUE,
  type QueueOrigin,
  type QueueSettings,
  queueSettings,
} from "../../core/queues/queue.js";
import { quote } from "../../core/text.js";
import { describeDuration } from "../../core/time.js";
import type { QueueDefinition, Transaction } from "../../store/store.js";
import type { Context } from "../context.js";
import { beginTagBackfill, planTagBackfill } from "../flow/tag-backfill.js";
import { lockQueue } from "../transaction/lookup.js";

/**
 * Runs a write that creates, changes or deletes queues. It takes the account's lock, so it never runs at the same time
 * as another write of this kind.
 */
export function changeQueues<T>({ store, sendRights }: Context, work: (tx: Transaction) => Promise<T>): Promise<T> {
  const written = store.write(async (tx) => {
    await tx.account.lock();
    return work(tx);
  });
  return written.finally(() => sendRights.queuesChanged());
}

/** Stores queue definitions, and wakes all who wait on those queues or for their tasks. */
export async function define(tx: Transaction, definitions: readonly QueueDefinition[]): Promise<void> {
  if (definitions.length > 0) await tx.queues.put(definitions);
  for (const { name, settings } of definitions) {
    tx.addWakeup({ queue: name, mode: settings.mode, inMs: 0 });
    tx.addNotice({ queue: name });
  }
}

/**
 * Throws if `settings` may not replace the stored queue, because the queue was deleted too recently or because its mode
 * would change while it holds tasks.
 */
export function checkReplaceable(
  stored: CountedQueue | undefined,
  settings: QueueSettings,
  { now, policy, force }: { readonly now: number; readonly policy: Policy; readonly force: boolean },
): void {
  if (stored === undefined) return;
  const name = quote(stored.name);
  if (stored.deletedAt !== null && !force && now < stored.deletedAt + policy.queueTombstoneMs) {
    const duration = describeDuration(policy.queueTombstoneMs);
    throw new ServiceError(
      "TOMBSTONED_QUEUE",
      `queue ${name} was deleted within ${duration}; use force to create it again`,
    );
  }
  const held = stored.counts.tasks + stored.counts.failed;
  if (stored.settings.mode !== settings.mode && held > 0) {
    throw new ServiceError(
      "QUEUE_IN_USE",
      `the mode of queue ${name} cannot change while it holds tasks (${held} now)`,
    );
  }
}

export const BUILT_IN_QUEUE: QueueDefinition = {
  name: DEFAULT_QUEUE,
  settings: queueSettings(),
  origin: "built-in",
  paused: false,
  deletedAt: null,
};

/** Resolves to true if the queue had to be created, which means that no server has run on this store before. */
export function ensureDefaultQueue(context: Context): Promise<boolean> {
  return changeQueues(context, async (tx) => {
    const isMissing = (await tx.queues.get([DEFAULT_QUEUE])).length === 0;
    if (isMissing) await define(tx, [BUILT_IN_QUEUE]);
    return isMissing;
  });
}

interface PutOptions {
  /** If true, the queue is created even if a recently deleted queue still blocks its name. */
  readonly force: boolean;
  /** If true, the queue keeps the flow control that it has, as far as its new mode allows. */
  readonly keepsFlowControl: boolean;
  /** If true, the queue goes on keeping finished tasks for as long as it does now. */
  readonly keepsKeepFinished: boolean;
  /** If true, the queue keeps the quota that it has on its storage. */
  readonly keepsStorageLimit: boolean;
  /** If true, the queue loses its ACL. Otherwise it keeps it, unless the settings have another. */
  readonly opensToAll: boolean;
}

export async function putQueue(
  context: Context,
  name: string,
  settings: QueueSettings,
  options: PutOptions,
): Promise<void> {
  const revise = (current: QueueSettings | undefined): QueueSettings => {
    const isPull = settings.mode === "pull";
    const keptFlowControl = isPull ? current?.flowControl : withoutPullLimits(current?.flowControl);
    return {
      ...settings,
      acl: options.opensToAll ? null : (settings.acl ?? current?.acl ?? null),
      flowControl: options.keepsFlowControl ? keptFlowControl : settings.flowControl,
      keepFinishedMs: options.keepsKeepFinished ? current?.keepFinishedMs : settings.keepFinishedMs,
      storageLimitBytes: options.keepsStorageLimit ? current?.storageLimitBytes : settings.storageLimitBytes,
      // The caller has no way to give these two, so they stay. But a queue with a target has no overrides.
      httpTarget: isPull || settings.target !== null ? undefined : current?.httpTarget,
      logSamplingRatio: current?.logSamplingRatio,
    };
  };
  await reviseQueue(context, name, revise, options.force);
  await beginTagBackfill(context, hasTagQuota(settings.flowControl) ? [name] : []);
}

/** Creates a queue. The default queue can be created too, until a queue file or a call has set it. */
export function createQueue(context: Context, name: string, settings: QueueSettings): Promise<void> {
  return reviseQueue(context, name, (current, origin) => {
    if (current !== undefined && origin !== "built-in") {
      throw new ServiceError("QUEUE_ALREADY_EXISTS", `there is already a queue ${quote(name)}`);
    }
    return { ...settings, acl: current?.acl ?? null };
  });
}

/** Creates or changes a queue. No other change comes between reading its settings and storing the revised ones. */
export function reviseQueue(
  context: Context,
  name: string,
  revise: (current: QueueSettings | undefined, origin: QueueOrigin | undefined) => QueueSettings,
  force = false,
): Promise<void> {
  checkQueueName(name);
  return changeQueues(context, async (tx) => {
    const [stored] = await tx.queues.lock([name]);
    const settings = revise(stored?.deletedAt === null ? stored.settings : undefined, stored?.origin);
    checkReplaceable(stored, settings, { now: tx.now, policy: context.policy, force });
    await planTagBackfill(tx, stored, settings.flowControl);
    const origin = stored?.origin === "file" ? "file" : "api";
    await define(tx, [{ ...stored, name, settings, origin, paused: stored?.paused ?? false, deletedAt: null }]);
  });
}

export function setPaused(context: Context, name: string, paused: boolean): Promise<void> {
  return changeQueues(context, async (tx) => define(tx, [{ ...(await lockQueue(tx, name)), paused }]));
}
