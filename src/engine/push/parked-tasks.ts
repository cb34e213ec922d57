import { firstWithin } from "../../core/limits.js";
import {
  afterEmptyLot,
  afterParking,
  afterResponse,
  afterSending,
  type Backoff,
  LONGEST_PAUSE_MS,
  laneAround,
  type OriginNews,
  type Places,
  placeInLot,
  placesOfLot,
  probing,
  requestsAllowed,
} from "../../core/push/origin-backoff.js";
import type { BackoffSummary, CountedQueue } from "../../core/queues/queue.js";
import { allowanceOf, type Tag } from "../../core/queues/tag.js";
import { backToWaiting } from "../../core/tasks/lease.js";
import type { Task, TaskSummary } from "../../core/tasks/task.js";
import { END_OF_TIME, SECOND } from "../../core/time.js";
import type { Transaction } from "../../store/store.js";
import type { ListQuery } from "../../store/task-table.js";
import { BYTES_PER_STEP, ROWS_PER_STEP } from "../maintenance/steps.js";
import type { Ledger } from "../transaction/ledger.js";

/** A transaction visits at most this many lots, because each takes a few queries. */
const VISITS_PER_STEP = 10;

/** A visit reads this many tasks beyond those that it may send, because their tags may hold some of them back. */
const SPARE_TASKS = 20;

/** What a visit needs to know of the dispatcher. */
interface Visitor {
  readonly maxBytes: number;
  /** Returns the origin that a task would be sent to now, or `undefined` if it must not be sent. */
  originOf(task: TaskSummary): string | undefined;
}

/**
 * Keeps the origins that one queue backs off from, and the lots in which their tasks are parked, for one transaction that
 * has locked the queue for dispatch. All of it is stored, so any server can go on where another has stopped.
 * `core/push/origin-backoff` has the rules.
 */
export class ParkedTasks {
  /** The origins whose backoff has begun or ended, for the log. `trouble` is `undefined` for an end. */
  readonly events: OriginNews[] = [];
  readonly #tx: Transaction;
  readonly #ledger: Ledger;
  readonly #queue: CountedQueue;
  /** The origins that have been read. A healthy one has `undefined`. */
  readonly #backoffs = new Map<string, Backoff | undefined>();
  readonly #changed = new Set<string>();
  #summary: BackoffSummary;
  #saved: BackoffSummary;

  constructor(tx: Transaction, ledger: Ledger, queue: CountedQueue) {
    this.#tx = tx;
    this.#ledger = ledger;
    this.#queue = queue;
    this.#summary = queue.backoffs ?? { origins: 0, lastLot: 0, visitAt: 0, hasTurn: true };
    this.#saved = this.#summary;
  }

  /** When a lot has to be visited next, as of the last `save`. It is `undefined` if the queue backs off from no origin. */
  get visitAt(): number | undefined {
    return this.#summary.origins === 0 ? undefined : this.isVisitDue ? this.#tx.now : this.#summary.visitAt;
  }

  get isVisitDue(): boolean {
    return this.#summary.origins > 0 && this.#isDue(this.#summary);
  }

  async hear(news: readonly OriginNews[]): Promise<void> {
    await this.read(news.map(({ origin }) => origin));
    const { now } = this.#tx;
    for (const { origin, trouble, tag = "" } of news) {
      const known = this.#backoffs.get(origin);
      if (trouble === undefined) {
        if (known) this.#set(origin, afterResponse(known, this.#queue.settings.ratePerSecond, now));
      } else if (known?.phase !== "probing") {
        if (!known) this.#summary = { ...this.#summary, lastLot: this.#summary.lastLot + 1 };
        this.#set(origin, probing(origin, known?.lot ?? this.#summary.lastLot, trouble, this.#laneTag(tag), now));
      }
    }
    await this.save();
  }

  async read(origins: readonly string[]): Promise<void> {
    const unread = [...new Set(origins)].filter((origin) => !this.#backoffs.has(origin));
    for (const origin of unread) this.#backoffs.set(origin, undefined);
    if (unread.length === 0 || this.#summary.origins === 0) return;
    for (const found of await this.#tx.backoffs.get(this.#queue, unread)) this.#backoffs.set(found.origin, found);
  }

  /** Returns the `due` with which a task is to be parked, or `undefined` if it may go. Its origin must have been read. */
  placeFor(task: TaskSummary, origin: string): number | undefined {
    const backoff = this.#backoffs.get(origin);
    if (backoff === undefined || backoff.phase === "over") return undefined;
    const place = placeInLot(backoff.lot, this.#laneTag(task.tag), task.attempts);
    this.#set(origin, afterParking(backoff, place, this.#tx.now));
    return place;
  }

  /** Returns how many of `limit` leases to leave for parked tasks. They get half, so that neither kind starves the other. */
  shareOf(limit: number): number {
    return this.isVisitDue ? Math.floor((limit + Number(this.#summary.hasTurn)) / 2) : 0;
  }

  /** Visits the lots whose time has come. Returns up to `limit` of their tasks, which the caller must lease. */
  async visit(limit: number, visitor: Visitor): Promise<Task[]> {
    this.#summary = { ...this.#summary, hasTurn: limit === 0 };
    const ids: number[] = [];
    const room = { tasks: limit, bytes: visitor.maxBytes, unparked: ROWS_PER_STEP, byTag: new Map<string, number>() };
    for (const backoff of await this.#tx.backoffs.first(this.#queue, VISITS_PER_STEP)) {
      if (!this.#isDue(backoff) || room.tasks === 0 || room.bytes <= 0 || room.unparked <= 0) break;
      const { origin, phase } = backoff;
      this.#backoffs.set(origin, backoff);
      const allowed = Math.min(requestsAllowed(backoff, this.#tx.now), room.tasks);
      const most = phase === "over" ? room.unparked : allowed + SPARE_TASKS;
      const newest = await this.#newestInLot(backoff, most);
      const found = newest.length > 0 ? newest : await this.#nextInLot(backoff, most);
      if (found[0] === undefined) {
        this.#set(origin, afterEmptyLot(backoff, this.#queue.counts.retrying > 0, this.#tx.now));
        continue;
      }
      const mayGo = await this.#tagsAllow(found, room.byTag);
      const before = ids.length;
      for (const task of await this.#lock(found)) {
        if (phase !== "over" && (ids.length - before === allowed || room.bytes <= 0)) break;
        if (phase !== "over" && visitor.originOf(task) === origin && mayGo(task)) {
          ids.push(task.id);
          room.tasks--;
          room.bytes -= task.size;
        } else {
          // Back in the queue, the task waits for whatever else holds it, and is parked again if it then has to be.
          this.#ledger.update(this.#queue, task, backToWaiting(task));
          room.unparked--;
        }
      }
      const lastPlace = found === newest ? backoff.lastPlace : found[0].due;
      this.#set(origin, afterSending({ ...backoff, lastPlace }, ids.length - before, this.#tx.now));
    }
    return ids.length === 0 ? [] : this.#tx.tasks.getFirst(ids, END_OF_TIME);
  }

  async save(): Promise<void> {
    if (this.#summary === this.#saved) return;
    const { backoffs, queues } = this.#tx;
    const origins = [...this.#changed];
    this.#changed.clear();
    const kept = origins.flatMap((origin) => this.#backoffs.get(origin) ?? []);
    const removed = origins.filter((origin) => this.#backoffs.get(origin) === undefined);
    if (kept.length > 0) await backoffs.put(this.#queue, kept);
    if (removed.length > 0) await backoffs.delete(this.#queue, removed);
    const [next] = await backoffs.first(this.#queue, 1);
    this.#summary = { ...this.#summary, visitAt: next?.visitAt ?? 0 };
    this.#saved = this.#summary;
    await queues.setBackoffs(this.#queue, next ? this.#summary : null);
  }

  /** Only a fair queue gives its tags lanes of their own. */
  #laneTag(tag: string): string {
    return this.#queue.settings.flowControl?.fair ? tag : "";
  }

  /** A visit that is further ahead than any pause shows that the clock has stepped back. */
  #isDue({ visitAt }: { readonly visitAt: number }): boolean {
    return visitAt <= this.#tx.now || visitAt > this.#tx.now + LONGEST_PAUSE_MS + SECOND;
  }

  #set(origin: string, after: Backoff | undefined): void {
    const before = this.#backoffs.get(origin);
    if (after === before) return;
    const [was, is] = [before, after].map((each) => each !== undefined && each.phase !== "over");
    if (was !== is) this.events.push({ origin, trouble: is ? after?.cause : undefined });
    const origins = this.#summary.origins + Number(after !== undefined) - Number(before !== undefined);
    this.#summary = { ...this.#summary, origins };
    this.#backoffs.set(origin, after);
    this.#changed.add(origin);
  }

  /** Returns the newest tasks that have had no attempt, if the next probe is one of them and goes out of turn. */
  async #newestInLot(backoff: Backoff, limit: number): Promise<TaskSummary[]> {
    const { phase, takesNewest, newestPlace, lastPlace } = backoff;
    if (phase !== "probing" || !takesNewest || newestPlace === 0 || newestPlace === laneAround(lastPlace).from)
      return [];
    return this.#list({ from: newestPlace, to: newestPlace + 1 }, limit, { descending: true });
  }

  /**
   * Returns the first tasks of the lane whose turn it is, and of the lanes after it if the backoff is over. A probe ignores
   * priorities, or a few tasks of a high one that always meet trouble would keep all others parked.
   */
  async #nextInLot(backoff: Backoff, limit: number): Promise<TaskSummary[]> {
    const lot = placesOfLot(backoff.lot);
    let [first] = await this.#list({ ...lot, from: laneAround(backoff.lastPlace).to }, 1);
    first ??= (await this.#list(lot, 1))[0];
    if (first === undefined) return [];
    const lane = laneAround(first.due);
    if (backoff.phase === "probing") {
      const descending = backoff.takesNewest;
      return this.#list(descending ? { ...lane, to: first.due + 1 } : lane, limit, { descending });
    }
    const places = backoff.phase === "over" ? { ...lane, to: lot.to } : lane;
    const found: TaskSummary[] = [];
    for (const priority of this.#queue.priorities) {
      const queue = { ...this.#queue, priorities: [priority] };
      if (found.length < limit) found.push(...(await this.#list(places, limit - found.length, { queue })));
    }
    return found;
  }

  #list({ from, to }: Places, limit: number, options?: Partial<ListQuery>): Promise<TaskSummary[]> {
    const range = { after: { due: from, id: 0 }, before: { due: to, id: 0 } };
    return this.#tx.tasks.list({ queue: this.#queue, stage: "waiting", tag: undefined, limit, ...range, ...options });
  }

  /** Locks as many of the tasks as one step may rewrite, and returns those that nothing has changed since they were read. */
  async #lock(found: readonly TaskSummary[]): Promise<TaskSummary[]> {
    const step = this.#ledger.room.firstThatFit(firstWithin(found, BYTES_PER_STEP, ({ size }) => size));
    const locked = new Map((await this.#tx.tasks.lockByIds(step.map(({ id }) => id))).map(({ id, due }) => [id, due]));
    return step.filter(({ id, due }) => locked.get(id) === due);
  }

  /** Returns a function that says whether a task's tag lets it go, and counts it in `taken` if so. */
  async #tagsAllow(found: readonly TaskSummary[], taken: Map<string, number>): Promise<(task: TaskSummary) => boolean> {
    const ledger = this.#ledger.tagsOf(this.#queue);
    if (ledger === undefined) return () => true;
    const tags = new Map((await ledger.get(found.map(({ tag }) => tag))).map((tag) => [tag.name, tag]));
    return (task) => {
      const tag = tags.get(task.tag) as Tag;
      const count = taken.get(tag.name) ?? 0;
      const isNext = ledger.allowsLeases && (!ledger.settings.ordered || tag.holder?.id === task.id);
      if (!isNext || count >= allowanceOf(tag, ledger.settings, ledger.now)) return false;
      taken.set(tag.name, count + 1);
      return true;
    };
  }
}
