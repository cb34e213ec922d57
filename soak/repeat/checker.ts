import { groupBy } from "../group-by.js";
import type { Verdict } from "../history.js";

/** One unnamed task that a producer asked for. Each client numbers its tasks in the order in which it made them. */
export interface MadeTask {
  readonly task: number;
  readonly client: string;
  readonly verdict: Verdict;
  /** The name that the producer was told. */
  readonly name?: string;
  /** When the task last passed the client's link on its way to a server. */
  readonly lastSentAt?: number;
}

/** A task that was found in the queue. None is scheduled, so its ETA is when it was stored. */
export interface StoredTask {
  readonly task: number;
  readonly name: string;
  readonly eta: number;
}

/** What the producers that repeat their enqueues were told, and all that their queue ever held. */
export interface RepeatHistory {
  readonly made: MadeTask[];
  readonly stored: StoredTask[];
}

export type RepeatGuarantee =
  | "no task is stored twice"
  | "every acknowledged task is stored under its name"
  | "no refused task is stored"
  | "a client's tasks are stored in order";

interface Violation {
  readonly guarantee: RepeatGuarantee;
  readonly evidence: unknown;
}

export function checkRepeats({ made, stored }: RepeatHistory): Violation[] {
  const copiesOf = groupBy(stored, ({ task }) => task);
  return [...checkCopies(made, copiesOf), ...checkOrder(made, copiesOf)];
}

function* checkCopies(made: readonly MadeTask[], copiesOf: Map<number, StoredTask[]>): Generator<Violation> {
  for (const enqueue of made) {
    const copies = copiesOf.get(enqueue.task) ?? [];
    const evidence = { enqueue, copies };
    const names = new Set(copies.map(({ name }) => name));
    if (names.size > 1) yield { guarantee: "no task is stored twice", evidence };
    if (enqueue.verdict === "refused" && names.size > 0) yield { guarantee: "no refused task is stored", evidence };
    if (enqueue.verdict === "ok" && !names.has(enqueue.name as string)) {
      yield { guarantee: "every acknowledged task is stored under its name", evidence };
    }
  }
}

/**
 * A queue is ordered by ETA and then by id, which a generated name spells out. A task that its client gave up on may
 * arrive at any time, so only the acknowledged ones count.
 */
function* checkOrder(made: readonly MadeTask[], copiesOf: Map<number, StoredTask[]>): Generator<Violation> {
  const acknowledged = made.filter(({ verdict }) => verdict === "ok").sort((a, b) => a.task - b.task);
  for (const [client, enqueues] of groupBy(acknowledged, (enqueue) => enqueue.client)) {
    const tasks = enqueues.flatMap(({ task }) => copiesOf.get(task)?.[0] ?? []);
    for (const [index, later] of tasks.slice(1).entries()) {
      const earlier = tasks[index];
      if (later.eta < earlier.eta || later.name < earlier.name) {
        yield { guarantee: "a client's tasks are stored in order", evidence: { client, earlier, later } };
      }
    }
  }
}

/** Counts each client's acknowledged tasks that were sent again after they had been stored: a response was lost. */
export function repeatsAfterLoss({ made, stored }: RepeatHistory): Record<string, number> {
  const storedAt = new Map(stored.map(({ name, eta }) => [name, eta]));
  const isRepeat = ({ name, lastSentAt = 0 }: MadeTask): boolean =>
    lastSentAt > (storedAt.get(name as string) ?? Infinity);
  const byClient = [...groupBy(made, ({ client }) => client)];
  return Object.fromEntries(byClient.map(([client, tasks]) => [client, tasks.filter(isRepeat).length]));
}
