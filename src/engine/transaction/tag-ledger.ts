import type { FlowControl } from "../../core/queues/flow-control.js";
import type { CountedQueue, Generation, PendingTagBackfill, Queue, TagRotation } from "../../core/queues/queue.js";
import { emptyTag, hasTasks, readyTime, type Tag, type TagSettings, withTokensSpent } from "../../core/queues/tag.js";
import {
  afterTaskChange,
  etaInOrder,
  idsBehindHolder,
  isReached,
  SET_ASIDE,
  type TaskChange,
  takesNewPlace,
} from "../../core/queues/tag-changes.js";
import { isQueued, type TaskHead } from "../../core/tasks/task.js";
import { SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import { currentTag, FRONT_OF_ROTATION, NO_EPOCH, type StoredTag, type TagPlace } from "../../store/tag-table.js";
import { byPosition } from "../../store/task-table.js";

/**
 * A transaction that waited for the queue's lock may have a slightly earlier time than the one before it had. After a
 * longer wait its time catches up, so a difference as large as this means that the clock has stepped back.
 */
export const CLOCK_STEP_MS = SECOND;

interface RecordedChange extends TaskChange {
  /**
   * "turn" is a lease that used the tag's turn and a token, and "unused" is a release that returns both. "found" is a
   * task that a count of the backlog has reached.
   */
  readonly kind: "change" | "turn" | "unused" | "found";
}

/** A tag whose tasks have changed, and whose new place in the rotation has yet to be worked out. */
interface Draft {
  tag: Tag;
  turns: number;
  unusedTurns: number;
  /** True if the task that was due first may have gone, so that the store must be asked for `nextDue`. */
  hasLostFirst: boolean;
  hasRetriedTask: boolean;
}

/**
 * Keeps the tags of one fair queue in step with its tasks, for one transaction. It is also the way to read them.
 *
 * The `Ledger` records each change here at once. When it flushes, it calls `beforeTasksAreWritten`, which applies the
 * changes to the tags' records, and `afterTasksAreWritten`, which gives each of those tags its place in the rotation.
 * Only one transaction uses the queue at a time, so a record that has been read stays true.
 */
export class TagLedger {
  readonly settings: FlowControl;
  readonly #tx: Transaction;
  readonly #queue: Queue;
  readonly #tags = new Map<string, Tag>();
  /** The drafts are in the order in which their tags go to the back of the rotation. */
  readonly #drafts = new Map<string, Draft>();
  #changes: RecordedChange[] = [];
  readonly #holds: { readonly name: string; readonly until: number }[] = [];
  readonly #untaggedIds: number[] = [];
  #idsBehindHolders: number[] = [];
  #opening: Promise<CountedQueue> | undefined;
  #rotation: TagRotation | undefined;
  #hasRotationChanged = false;

  constructor(tx: Transaction, queue: Queue, settings: FlowControl) {
    this.settings = settings;
    this.#tx = tx;
    this.#queue = queue;
  }

  /** The time by which the rotation runs. Like `pending`, it is known once any asynchronous method has resolved. */
  get now(): number {
    return (this.#rotation as TagRotation).time;
  }

  get pending(): PendingTagBackfill {
    return (this.#rotation as TagRotation).pending ?? {};
  }

  set pending(backfill: PendingTagBackfill) {
    const isDone = backfill.backfillCursor === undefined && backfill.reviewFrom === undefined;
    this.#changeRotation({ pending: isDone ? null : backfill });
  }

  /**
   * False until the running leases have been counted, because a lease could break a limit before then. An ordered queue
   * waits for the waiting tasks too, because any of them may be the one that holds up its tag.
   */
  get allowsLeases(): boolean {
    const stage = this.pending.backfillCursor?.stage;
    return stage !== "leased" && !(stage === "waiting" && this.settings.ordered);
  }

  /** Reads the state of the rotation, once. */
  open(): Promise<CountedQueue> {
    this.#opening ??= this.#tx.queues.get([this.#queue.name]).then(([found]) => {
      const queue = found as CountedQueue;
      const { now } = this.#tx;
      const hasClockSteppedBack = queue.tagRotation.time - now >= CLOCK_STEP_MS;
      this.#rotation = {
        ...queue.tagRotation,
        time: hasClockSteppedBack ? now : Math.max(now, queue.tagRotation.time),
      };
      if (hasClockSteppedBack) this.pending = { ...this.pending, reviewFrom: "" };
      return queue;
    });
    return this.#opening;
  }

  async get(names: readonly string[]): Promise<Tag[]> {
    const unread = [...new Set(names)].filter((name) => !this.#tags.has(name));
    const [, found] = await Promise.all([this.open(), unread.length > 0 ? this.#tx.tags.get(this.#queue, unread) : []]);
    this.#remember(found);
    for (const name of unread) if (!this.#tags.has(name)) this.#tags.set(name, emptyTag(name));
    return names.map((name) => this.#tags.get(name) as Tag);
  }

  /** Returns the first tags that stand behind `after` in the rotation, and are ready by `readyBy`, or else by now. */
  async inRotation(after: TagPlace, limit: number, readyBy?: number): Promise<Tag[]> {
    const queue = await this.open();
    return this.#remember(await this.#tx.tags.inRotation(queue, after, readyBy ?? this.now, limit));
  }

  record(change: RecordedChange): void {
    this.#changes.push(change);
  }

  /** Keeps a tag from sending before `until`. A change to one of its tasks must have been recorded too. */
  hold(name: string, until: number): void {
    this.#holds.push({ name, until });
  }

  /** Replaces a tag's own settings. Its place is worked out again at the next flush. */
  async setOwn(name: string, own: TagSettings | null): Promise<void> {
    await this.get([name]);
    const draft = this.#draftOf(name);
    draft.tag = { ...draft.tag, own };
  }

  /** Has the place of these tags worked out again at the next flush. */
  review(stored: readonly StoredTag[]): void {
    const inTurnOrder = this.#remember(stored).sort((a, b) => a.turn - b.turn);
    for (const tag of inTurnOrder) this.#draftOf(tag.name);
  }

  /** Applies the recorded changes. Returns the tasks that need another ETA to keep their order, by their ids. */
  async beforeTasksAreWritten(): Promise<ReadonlyMap<number, number>> {
    const etas = new Map<number, number>();
    const changes = this.#changes;
    this.#changes = [];
    if (changes.length === 0) return etas;
    await this.get(changes.map((change) => taskOf(change).tag));
    for (const change of changes) {
      const { id, tag } = taskOf(change);
      const draft = this.#draftOf(tag);
      const eta = change.kind === "change" ? this.#etaInOrder(draft, change) : undefined;
      if (eta !== undefined) etas.set(id, eta);
      this.#apply(draft, eta === undefined ? change : { ...change, after: { ...taskOf(change), eta, due: eta } });
    }
    for (const { name, until } of this.#holds.splice(0)) {
      const draft = this.#draftOf(name);
      draft.tag = { ...draft.tag, heldUntil: Math.max(draft.tag.heldUntil, until) };
    }
    return etas;
  }

  /** Stores the changed tags. Returns the earliest time at which one is ready that was not going to be so soon. */
  async afterTasksAreWritten(queue: Generation): Promise<number> {
    if (this.#drafts.size === 0) return Infinity;
    if (this.#idsBehindHolders.length > 0) await this.#setAside(this.#idsBehindHolders.splice(0));
    const drafts = [...this.#drafts.values()];
    this.#drafts.clear();
    if (this.#untaggedIds.length > 0) await this.#tx.tasks.indexAsUntagged(this.#untaggedIds.splice(0));
    await this.#findNextDue(queue, drafts);
    if (this.settings.ordered) await this.#findNextHolders(queue, drafts);

    let wakeAt = Infinity;
    const placed = drafts.map((draft) => {
      const tag = this.#placed(draft);
      if (tag.readyAt !== null && tag.readyAt < (draft.tag.readyAt ?? Infinity))
        wakeAt = Math.min(wakeAt, Math.max(tag.readyAt, this.now));
      this.#tags.set(tag.name, tag);
      const { epoch } = this.#rotation as TagRotation;
      if (hasTasks(tag)) return { ...tag, epoch };
      return tag.own === null ? { ...tag, epoch: NO_EPOCH, readyAt: tag.fullAt } : { ...tag, epoch, time: 0 };
    });
    await this.#tx.tags.put(queue, placed);
    this.#hasRotationChanged = true;
    return wakeAt;
  }

  async close(): Promise<void> {
    if (this.#hasRotationChanged) await this.#tx.queues.setTagRotation(this.#queue, this.#rotation as TagRotation);
  }

  #remember(stored: readonly StoredTag[]): Tag[] {
    return stored.map((found) => {
      const tag = this.#tags.get(found.name) ?? currentTag(found, this.#rotation as TagRotation);
      this.#tags.set(tag.name, tag);
      return tag;
    });
  }

  #draftOf(name: string): Draft {
    let draft = this.#drafts.get(name);
    if (draft === undefined) {
      const tag = this.#tags.get(name) ?? emptyTag(name);
      const { ordered } = this.settings;
      const current = { ...tag, holder: ordered ? tag.holder : null, time: Math.max(ordered ? tag.time : 0, this.now) };
      draft = { tag: current, turns: 0, unusedTurns: 0, hasLostFirst: false, hasRetriedTask: false };
      this.#drafts.set(name, draft);
    }
    return draft;
  }

  #etaInOrder(draft: Draft, change: TaskChange): number | undefined {
    if (!this.settings.ordered || !takesNewPlace(draft.tag, change)) return undefined;
    // A task that is retried or released has an old id, so within one millisecond it would pass the tasks that came after it.
    if (change.before !== undefined && !isQueued(change.before) && !draft.hasRetriedTask) {
      if (draft.tag.nextDue !== null) draft.tag = { ...draft.tag, time: draft.tag.time + 1 };
      draft.hasRetriedTask = true;
    }
    const asked = taskOf(change).eta;
    const eta = etaInOrder(draft.tag, asked, this.#tx.now);
    return eta === asked ? undefined : eta;
  }

  #apply(draft: Draft, change: RecordedChange): void {
    const { before, after } = change;
    const { backfillCursor } = this.pending;
    const { id, tag } = taskOf(change);
    draft.hasLostFirst ||= before?.stage === "waiting" && before.due <= (draft.tag.nextDue ?? Infinity);
    const { holder } = draft.tag;
    draft.tag = afterTaskChange(draft.tag, change, this.settings, backfillCursor);
    if (this.settings.ordered) this.#idsBehindHolders.push(...idsBehindHolder(holder, draft.tag.holder, change));
    if (this.#queue.settings.mode === "push" && tag === "") {
      const wasReached = change.kind !== "found" && isReached(before, backfillCursor);
      if (!wasReached && isReached(after, backfillCursor)) this.#untaggedIds.push(id);
    }
    if (change.kind === "unused") draft.unusedTurns++;
    if (change.kind !== "turn") return;
    draft.turns++;
    this.#drafts.delete(tag);
    this.#drafts.set(tag, draft);
  }

  async #setAside(ids: readonly number[]): Promise<void> {
    const waiting = (await this.#tx.tasks.getByIds(ids)).filter(
      ({ id, tag, stage, due }) => stage === "waiting" && due !== SET_ASIDE && this.#draftOf(tag).tag.holder?.id !== id,
    );
    const changes = waiting.map((before) => ({ before, after: { ...before, due: SET_ASIDE } }));
    if (changes.length > 0) await this.#tx.tasks.update(changes.map(({ after }) => after));
    for (const change of changes) this.#apply(this.#draftOf(change.after.tag), { kind: "change", ...change });
    this.#idsBehindHolders = [];
  }

  /** Gives each tag whose holder has ended the oldest of its tasks that were set aside, if it has any. */
  async #findNextHolders(queue: Generation, drafts: readonly Draft[]): Promise<void> {
    const names = drafts.flatMap(({ tag }) => (tag.holder === null && tag.nextDue === SET_ASIDE ? [tag.name] : []));
    if (names.length === 0) return;
    const firstTasks = await this.#tx.tasks.firstOfTags(queue, names, 1);
    const ids = firstTasks.flatMap((places) => places.sort(byPosition)[0]?.id ?? []);
    const holders = new Map((await this.#tx.tasks.getByIds(ids)).map(({ tag, id, eta }) => [tag, { id, due: eta }]));
    for (const draft of drafts) draft.tag = { ...draft.tag, holder: holders.get(draft.tag.name) ?? draft.tag.holder };
  }

  async #findNextDue(queue: Generation, drafts: readonly Draft[]): Promise<void> {
    const unsure = drafts.filter(({ hasLostFirst }) => hasLostFirst);
    if (unsure.length === 0) return;
    const names = unsure.map(({ tag }) => tag.name);
    const firstTasks = await this.#tx.tasks.firstOfTags(queue, names, 1);
    for (const [index, draft] of unsure.entries()) {
      const times = firstTasks[index]?.map(({ due }) => due) ?? [];
      draft.tag = { ...draft.tag, nextDue: times.length > 0 ? Math.min(...times) : null };
    }
  }

  /** A tag keeps its place unless it has had a turn, or the time at which it is ready has changed. */
  #placed({ tag: drafted, turns, unusedTurns }: Draft): Tag {
    const { now, settings } = this;
    const tag = withTokensSpent(drafted, settings, now, turns - unusedTurns);
    const readyAt = readyTime(tag, settings, now);
    // The tag was at the front when its task went out, and goes back there.
    if (turns === 0 && unusedTurns > 0 && readyAt === now) return { ...tag, readyAt: FRONT_OF_ROTATION.readyAt + 1 };
    if (turns === 0 && readyAt === (tag.readyAt === null ? null : Math.max(tag.readyAt, now))) return tag;
    const turn = (this.#rotation as TagRotation).turn + 1;
    this.#changeRotation({ turn });
    return { ...tag, readyAt, turn };
  }

  #changeRotation(change: Partial<TagRotation>): void {
    this.#rotation = { ...(this.#rotation as TagRotation), ...change };
    this.#hasRotationChanged = true;
  }
}

function taskOf({ before, after }: TaskChange): TaskHead {
  return (after ?? before) as TaskHead;
}
