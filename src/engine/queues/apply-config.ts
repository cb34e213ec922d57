import { isDeepStrictEqual } from "node:util";
import { hasTagQuota } from "../../core/queues/flow-control.js";
import { DEFAULT_QUEUE, type Queue, type QueueConfig, type QueueSettings } from "../../core/queues/queue.js";
import type { QueueDefinition } from "../../store/store.js";
import type { Context } from "../context.js";
import { beginTagBackfill, planTagBackfill } from "../flow/tag-backfill.js";
import { applySchedules } from "../schedules/from-file.js";
import { BUILT_IN_QUEUE, changeQueues, checkReplaceable, define } from "./queues.js";

export type ChangeKind = "created" | "updated" | "disabled" | "restored" | "resumed";

export interface ConfigChange {
  /** The queue's name. It is empty if the change is to the total storage limit. */
  readonly queue: string;
  readonly kind: ChangeKind;
  readonly description: string;
  /** True if a part of the file could not be applied. */
  readonly isWarning?: boolean;
}

interface ApplyOptions {
  readonly dryRun: boolean;
  /** If true, a queue is created even if a recently deleted queue still blocks its name. */
  readonly force: boolean;
}

/** Makes the stored queues agree with a queue file. Either every change is made, or none is. */
export async function applyConfig(
  context: Context,
  config: QueueConfig,
  options: ApplyOptions,
): Promise<ConfigChange[]> {
  const made = await changeQueues(context, async (tx) => {
    const [schedules, queues] = await Promise.all([tx.schedules.lockFromFile(), tx.queues.all()]);
    const names = queues.map(({ name }) => name);
    const stored = new Map((await tx.queues.lock(names)).map((queue) => [queue.name, queue]));
    const definitions = [...listed(config, stored), ...unlisted(config, stored)];
    const rules = { now: tx.now, policy: context.policy, force: options.force };
    for (const { name, settings } of definitions) checkReplaceable(stored.get(name), settings, rules);

    const changes = definitions.flatMap((definition) => changesTo(stored.get(definition.name), definition));
    const { limitBytes } = await tx.account.get();
    if (limitBytes !== config.totalStorageLimitBytes) {
      const description = `total_storage_limit goes from ${limitBytes} to ${config.totalStorageLimitBytes} bytes`;
      changes.push({ queue: "", kind: "updated", description });
    }
    if (!options.dryRun) {
      for (const { name, settings } of definitions) await planTagBackfill(tx, stored.get(name), settings.flowControl);
      await define(tx, definitions);
      if (limitBytes !== config.totalStorageLimitBytes) await tx.account.setLimit(config.totalStorageLimitBytes);
    }
    return [...changes, ...(await applySchedules(context, tx, schedules, config, options.dryRun))];
  });
  const withQuota = [...config.queues].flatMap(([name, { flowControl }]) => (hasTagQuota(flowControl) ? name : []));
  if (!options.dryRun) await beginTagBackfill(context, withQuota);
  if (config.schedules) context.scheduler.wake();
  return made;
}

function listed(config: QueueConfig, stored: ReadonlyMap<string, Queue>): QueueDefinition[] {
  return [...config.queues].map(([name, settings]) => {
    const paused = !config.resumePausedQueues && (stored.get(name)?.paused ?? false);
    return { name, settings, origin: "file", paused, deletedAt: null, purgedAt: stored.get(name)?.purgedAt };
  });
}

/**
 * Returns new definitions for the stored queues that the file does not list. A queue that came from an earlier file is
 * disabled. The default queue must always run, so it gets its built-in settings back instead. It keeps its ACL, as a
 * disabled queue does, because leaving a queue out must not open its tasks to everyone.
 */
function unlisted(config: QueueConfig, stored: ReadonlyMap<string, Queue>): QueueDefinition[] {
  return [...stored.values()]
    .filter((queue) => !config.queues.has(queue.name))
    .flatMap((queue): QueueDefinition[] => {
      if (queue.name !== DEFAULT_QUEUE) return queue.origin === "file" ? [{ ...queue, origin: "dropped" }] : [];
      const paused = queue.paused && !config.resumePausedQueues;
      const builtIn = { ...BUILT_IN_QUEUE, settings: { ...BUILT_IN_QUEUE.settings, acl: queue.settings.acl } };
      return [{ ...(queue.origin === "file" ? builtIn : queue), paused, purgedAt: queue.purgedAt }];
    });
}

function changesTo(before: Queue | undefined, after: QueueDefinition): ConfigChange[] {
  const change = (kind: ChangeKind, what: string): ConfigChange => ({
    queue: after.name,
    kind,
    description: `queue ${after.name} ${what}`,
  });
  if (before === undefined || before.deletedAt !== null) return [change("created", `is new (${after.settings.mode})`)];
  if (after.origin === "dropped") return [change("disabled", "is no longer listed, and hands out no tasks")];
  const changes: ConfigChange[] = [];
  if (before.origin === "dropped") changes.push(change("restored", "is listed again"));
  const differing = differences(before.settings, after.settings);
  const opening = before.settings.acl !== null && after.settings.acl === null ? ", and opens to every principal" : "";
  if (differing.length > 0) changes.push(change("updated", `changes its ${differing.join(", ")}${opening}`));
  if (before.paused && !after.paused) changes.push(change("resumed", "is resumed"));
  return changes;
}

/** The last two settings are not in any file. They are named as Cloud Tasks names them, for a file clears them. */
const KEY_IN_FILE: Readonly<Record<keyof QueueSettings, string>> = {
  mode: "mode",
  ratePerSecond: "rate",
  bucketSize: "bucket_size",
  maxConcurrentRequests: "max_concurrent_requests",
  target: "target",
  retry: "retry_parameters",
  acl: "acl",
  flowControl: "flow_control",
  keepFinishedMs: "keep_finished",
  storageLimitBytes: "storage_limit",
  httpTarget: "http_target",
  logSamplingRatio: "stackdriver_logging_config",
};

function differences(before: QueueSettings, after: QueueSettings): string[] {
  return (Object.keys(KEY_IN_FILE) as (keyof QueueSettings)[])
    .filter((setting) => !isDeepStrictEqual(before[setting], after[setting]))
    .map((setting) => KEY_IN_FILE[setting]);
}
