import type { Queue } from "../../../core/queues/queue.js";
import { type DefinitionRow, definitionOf } from "../../rows.js";

interface Entry {
  readonly row: DefinitionRow;
  readonly queue: Queue;
}

/**
 * Remembers the queues' definitions, so that a transaction can ask for a queue's tasks without first waiting to learn
 * the queue's id. It is only a guess: each transaction still reads the definitions, and runs again if they differ.
 */
export class QueueCache {
  readonly #entries = new Map<string, Entry>();

  /** Returns the queues, or `undefined` if any of them is not known. */
  get(names: readonly string[]): Queue[] | undefined {
    const queues = names.flatMap((name) => this.#entries.get(name)?.queue ?? []);
    return queues.length === names.length ? queues : undefined;
  }

  /** Takes in the rows that were found for `names`, and returns their queues. An unchanged queue is the same object. */
  update(names: readonly string[], rows: readonly DefinitionRow[]): Queue[] {
    const entries = rows.map((row) => {
      const known = this.#entries.get(row[2]);
      return known?.row.every((value, index) => value === row[index]) ? known : { row, queue: definitionOf(row) };
    });
    if (entries.length < names.length) for (const name of names) this.#entries.delete(name);
    for (const entry of entries) this.#entries.set(entry.queue.name, entry);
    return entries.map(({ queue }) => queue);
  }
}
