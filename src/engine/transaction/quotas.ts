import { ServiceError } from "../../core/errors.js";
import type { CountedQueue, Queue } from "../../core/queues/queue.js";
import { quotasOf, type Tag } from "../../core/queues/tag.js";
import { quote } from "../../core/text.js";
import type { Account, Transaction } from "../../store/store.js";
import type { LimitName, Refusal } from "../metrics.js";
import type { TagLedger } from "./tag-ledger.js";

/** A task that is to become live, as far as the limits care. */
export interface Claim {
  readonly queue: Queue;
  readonly tag: string;
  readonly size: number;
}

/** One limit, with how much of it is in use. */
interface Meter {
  readonly limit: LimitName;
  /** What a message calls the limit, if that is not its name. */
  readonly label?: string;
  /** It is present if the limit is on one tag. */
  readonly tag?: string;
  readonly most: number;
  used: number;
}

/** The meters of one queue: its own, and those of each tag that has been read, which include the queue's own. */
interface QueueMeters {
  readonly own: readonly Meter[];
  readonly byTag: Map<string, readonly Meter[]>;
}

/** What `Quotas` needs of the transaction's ledger. */
interface QuotaLedger {
  tagsOf(queue: Queue): TagLedger | undefined;
  noteRefusal(refusal: Refusal): void;
}

const NO_METERS: readonly Meter[] = [];

/** These two quotas have one name in the API and another in the queue file, so a message gives both. */
const QUEUE_LABEL = "the queue's storage_limit_bytes (storage_limit)";
const PER_TAG_LABEL = "storage_limit_bytes_per_tag (storage_limit_per_tag)";

/** Whether a queue's tasks may be under a quota. On a fair queue only the tags' records can tell. */
export function mayHaveQuota({ settings }: Queue): boolean {
  return settings.storageLimitBytes !== undefined || settings.flowControl?.fair === true;
}

/**
 * Decides, for one transaction, whether tasks fit under the total storage limit and the quotas of their queues and tags.
 * It is exact, because only one transaction at a time uses a queue that may have a quota, and the store guards the total.
 */
export class Quotas {
  readonly #tx: Transaction;
  readonly #ledger: QuotaLedger;
  readonly #queues = new Map<number, QueueMeters>();
  #total: Meter = { limit: "total_storage_limit", most: Infinity, used: 0 };

  constructor(tx: Transaction, ledger: QuotaLedger) {
    this.#tx = tx;
    this.#ledger = ledger;
  }

  /** Reads the total, which is otherwise taken to have room. `AccountTable.reserve` explains `idCount`. */
  async readAccount(idCount = 0): Promise<Account> {
    const account = await this.#tx.account.reserve(idCount);
    this.#total = { limit: "total_storage_limit", most: account.limitBytes, used: account.usedBytes };
    return account;
  }

  /** Reads what is in use of the quotas that the claims may meet. The ledger must have no live task to flush. */
  async read(claims: readonly Omit<Claim, "size">[]): Promise<void> {
    const asked = new Map<number, { queue: Queue; tags: string[] }>();
    for (const { queue, tag } of claims) {
      if (!mayHaveQuota(queue) || this.#queues.get(queue.id)?.byTag.has(tag)) continue;
      if (asked.get(queue.id)?.tags.push(tag) === undefined) asked.set(queue.id, { queue, tags: [tag] });
    }
    await Promise.all([...asked.values()].map(({ queue, tags }) => this.#readQueue(queue, [...new Set(tags)])));
  }

  /** Takes room for a task, or throws. If it replaces another of its queue, it needs only what it adds. */
  take(claim: Claim, replaced?: Omit<Claim, "queue">): void {
    const { queue, size } = claim;
    const [meters, freed] = [this.#metersOf(queue, claim), replaced ? this.#metersOf(queue, replaced) : NO_METERS];
    const replacedBytes = replaced?.size ?? 0;
    for (const meter of meters) {
      const freedShare = freed.includes(meter) ? shareOf(meter, replacedBytes) : 0;
      this.#check(meter, shareOf(meter, size) - freedShare, queue.name, size);
    }
    this.#check(this.#total, size - replacedBytes, queue.name, size);
    this.#total.used += size - replacedBytes;
    for (const meter of meters) meter.used += shareOf(meter, size);
    for (const meter of freed) meter.used -= shareOf(meter, replacedBytes);
  }

  /** Takes room for all that a workflow's repair may make live: for `claims` under quotas, and for `bytes` in total. */
  takeForRepair(
    claims: readonly Claim[],
    bytes: number,
    { name, queues }: { name: string; queues: readonly string[] },
  ): void {
    const what = `in workflow ${quote(name)}, a repair`;
    for (const claim of claims) {
      for (const meter of this.#metersOf(claim.queue, claim)) {
        this.#check(meter, shareOf(meter, claim.size), claim.queue.name, bytes, what);
        meter.used += shareOf(meter, claim.size);
      }
    }
    this.#check(this.#total, bytes, queues[0] as string, bytes, what);
    this.#total.used += bytes;
  }

  /** What adds nothing always fits, so a limit that is below what is stored forbids only growth. */
  #check(
    { limit, label = limit, tag, most, used }: Meter,
    growth: number,
    queue: string,
    bytes: number,
    what = "a task",
  ): void {
    if (growth <= 0 || used + growth <= most) return;
    this.#ledger.noteRefusal({ queue, limit, tag, most });
    const isTotal = limit === "total_storage_limit";
    const inQueue = `queue ${quote(queue)}`;
    const place = isTotal ? "" : ` in ${tag === undefined ? inQueue : `tag ${quote(tag)} of ${inQueue}`}`;
    const use = limit === "max_tasks_per_tag" ? `${used} tasks are live` : `${used} are in use`;
    throw new ServiceError(
      isTotal ? "STORAGE_LIMIT_EXCEEDED" : "QUOTA_EXCEEDED",
      `${what} of ${bytes} bytes does not fit${place}: ${use}, and ${label} is ${most}`,
    );
  }

  #metersOf(queue: Queue, { tag }: Pick<Claim, "tag">): readonly Meter[] {
    const meters = this.#queues.get(queue.id);
    return meters?.byTag.get(tag) ?? meters?.own ?? NO_METERS;
  }

  async #readQueue(queue: Queue, names: readonly string[]): Promise<void> {
    const tags = this.#ledger.tagsOf(queue);
    const [counted, records = []] = await Promise.all([
      tags?.open() ?? this.#tx.queues.get([queue.name]).then(([found]) => found as CountedQueue),
      tags?.get(names),
    ]);
    const most = queue.settings.storageLimitBytes;
    const meters = this.#queues.get(queue.id) ?? {
      own:
        most === undefined
          ? NO_METERS
          : [{ limit: "storage_limit", label: QUEUE_LABEL, most, used: counted.counts.bytes }],
      byTag: new Map(),
    };
    this.#queues.set(queue.id, meters);
    for (const tag of records) meters.byTag.set(tag.name, [...metersOfTag(tag, tags as TagLedger), ...meters.own]);
  }
}

function metersOfTag(record: Tag, { settings }: TagLedger): Meter[] {
  const { name: tag, own, tasks, blocked, bytes } = record;
  const { maxTasks, storageLimitBytes } = quotasOf(record, settings);
  const meters: Meter[] = [];
  if (maxTasks !== undefined) {
    const label = own?.maxTasks ? "the tag's own max_tasks" : undefined;
    meters.push({ limit: "max_tasks_per_tag", label, tag, most: maxTasks, used: tasks + blocked });
  }
  if (storageLimitBytes !== undefined) {
    const label = own?.storageLimitBytes ? "the tag's own storage_limit_bytes" : PER_TAG_LABEL;
    meters.push({ limit: "storage_limit_per_tag", label, tag, most: storageLimitBytes, used: bytes });
  }
  return meters;
}

/** Returns how much of a limit a task of this size uses. */
function shareOf({ limit }: Meter, size: number): number {
  return limit === "max_tasks_per_tag" ? 1 : size;
}
