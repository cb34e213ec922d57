import { ServiceError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import type { TagSettings } from "../../core/queues/tag.js";
import { checkTag, invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { STARTS_WITH_READ } from "../../store/store.js";
import { currentTag, NO_EPOCH } from "../../store/tag-table.js";
import type { Context } from "../context.js";
import { beginTagBackfill } from "../flow/tag-backfill.js";
import { ROWS_PER_STEP } from "../maintenance/steps.js";
import { changeTasks } from "../transaction/change-tasks.js";
import { findQueue, lockQueueShared } from "../transaction/lookup.js";

/** Replaces the settings that a tag has of its own. `null` clears them, which is allowed on any queue. */
export async function putTagSettings(
  context: Context,
  queueName: string,
  tag: string,
  own: TagSettings | null,
): Promise<void> {
  checkTag(tag);
  const isCounting = await changeTasks(context, async (tx, ledger) => {
    const queue = await lockQueueShared(tx, queueName);
    const tags = ledger.tagsOf(queue);
    if (tags !== undefined) {
      await tags.setOwn(tag, own);
      return tags.pending.backfillCursor !== undefined;
    }
    if (own !== null) {
      const cause = `queue ${quote(queueName)} is not fair; set fair in its flow_control first`;
      throw new ServiceError("INVALID_QUEUE_MODE", `only the tags of a fair queue have settings, and ${cause}`);
    }
    const [stored] = await tx.tags.get(queue, [tag]);
    if (stored) await tx.tags.put(queue, [{ ...stored, own, epoch: NO_EPOCH, readyAt: stored.fullAt }]);
    return false;
  });
  if (isCounting && (own?.maxTasks || own?.storageLimitBytes)) await beginTagBackfill(context, [queueName]);
}

export interface TagSettingsQuery {
  readonly queue: string;
  /** If given, no other tag is listed. */
  readonly tag: string | undefined;
  /** 0 selects the default. */
  readonly pageSize: number;
  readonly pageToken: string;
}

export interface TagSettingsPage {
  readonly tags: { readonly tag: string; readonly own: TagSettings }[];
  readonly nextPageToken: string;
}

/** Lists the tags that have settings of their own. They may be few among many, so it reads the records in steps. */
export async function listTagSettings({ store }: Context, query: TagSettingsQuery): Promise<TagSettingsPage> {
  const { tag: onlyTag, pageSize } = query;
  if (pageSize < 0 || pageSize > LIMITS.batchItems) {
    throw invalidRequest(`page_size must be between 1 and ${LIMITS.batchItems}`);
  }
  checkTag(onlyTag ?? "");
  const most = pageSize || LIMITS.batchItems;
  const tags: TagSettingsPage["tags"] = [];
  for (let from: string | undefined = tagOfToken(query.pageToken); from !== undefined && tags.length <= most; ) {
    const first: string = from;
    const records = await store.read(async (tx) => {
      const queue = await findQueue(tx, query.queue);
      const stored = await (onlyTag === undefined
        ? tx.tags.from(queue, first, ROWS_PER_STEP + 1)
        : tx.tags.get(queue, [onlyTag]));
      return stored.map((record) => currentTag(record, queue.tagRotation));
    }, STARTS_WITH_READ);
    for (const { name, own } of records.slice(0, ROWS_PER_STEP)) if (own !== null) tags.push({ tag: name, own });
    from = records[ROWS_PER_STEP]?.name;
  }
  return { tags: tags.slice(0, most), nextPageToken: tokenOfTag(tags[most]?.tag ?? "") };
}

/** A page's token is its first tag. The empty tag comes before all others, so it can only begin the first page. */
function tokenOfTag(tag: string): string {
  return Buffer.from(tag).toString("base64url");
}

function tagOfToken(token: string): string {
  const tag = Buffer.from(token, "base64url").toString();
  if (tokenOfTag(tag) === token && !tag.includes("\0")) return tag;
  throw invalidRequest("page_token is not one that this server gave out for this listing");
}
