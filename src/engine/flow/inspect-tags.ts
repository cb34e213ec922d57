import { LIMITS } from "../../core/limits.js";
import { limitOnTag, type Tag } from "../../core/queues/tag.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { Context } from "../context.js";
import { readCurrent } from "../tasks/inspect.js";
import { findQueue } from "../transaction/lookup.js";
import { LeaseAllowance } from "./lease-allowance.js";

const DEFAULT_TAGS = 10;

export interface TagsReport {
  /** Each tag has the limit that holds its waiting tasks, if any does. */
  readonly tags: readonly { readonly tag: Tag; readonly limit: string | undefined }[];
  readonly isCounting: boolean;
}

/** Returns the tags of a fair queue that have the most tasks. A `count` of 0 selects the default. */
export function listTags(context: Context, queueName: string, count: number): Promise<TagsReport> {
  if (count < 0 || count > LIMITS.batchItems) throw invalidRequest(`limit must be between 1 and ${LIMITS.batchItems}`);
  return readCurrent(context, queueName, async (tx) => {
    const queue = await findQueue(tx, queueName);
    const settings = queue.settings.flowControl;
    if (!settings?.fair) return { tags: [], isCounting: false };
    const onQueue = new LeaseAllowance(queue, queue.counts.leased, tx.now).limit;
    const tags = (await tx.tags.largest(queue, count || DEFAULT_TAGS)).map((tag) => ({
      tag,
      limit: tag.tasks > tag.leased ? (limitOnTag(tag, settings, tx.now) ?? onQueue) : undefined,
    }));
    return { tags, isCounting: queue.tagRotation.pending?.backfillCursor !== undefined };
  });
}
