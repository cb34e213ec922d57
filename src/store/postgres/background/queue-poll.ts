import type { QueueSettings } from "../../../core/queues/queue.js";
import { SECOND } from "../../../core/time.js";
import type { Wakeup } from "../../store.js";
import type { Session } from "../session.js";

/**
 * How often a pull queue that has unleased tasks gets a wakeup even though its rows have not changed. A lease request
 * skips a task that another transaction has locked. If that transaction ends without changing the task, no row changes,
 * and nothing else would wake the request.
 */
const RECHECK_MS = 5 * SECOND;

/**
 * Finds the queues whose rows have changed, since a notification can be lost. Every transaction that gives a queue work
 * to do also updates the queue's row or one of its rows of counts, which changes that row's `xmin`.
 */
export class QueuePoll {
  #versions = new Map<string, string>();
  #recheckedAt = performance.now();

  /** Emits a wakeup for each queue that has changed since the last run. */
  async run(query: Session["rows"], schema: string, emit: (wakeup: Wakeup) => void): Promise<void> {
    const queues = `${schema}.task_queues`;
    const found = await query<[string, string, boolean]>(
      `SELECT name, concat(q.xmin, ' ', versions), tasks - leased - blocked + coalesce(waiting, 0) > 0
       FROM ${queues} q, LATERAL (
         SELECT sum(xmin::text::bigint) AS versions, sum(tasks - leased - blocked) AS waiting
         FROM ${schema}.queue_counts WHERE queue_id = q.id) AS added`,
    );
    const isRecheck = performance.now() - this.#recheckedAt >= RECHECK_MS;
    const isChanged = (name: string, version: string): boolean => this.#versions.get(name) !== version;
    const names = found.filter(([name, version, waiting]) => isChanged(name, version) || (isRecheck && waiting));
    const versions = new Map(found.map(([name, version]) => [name, version]));
    if (names.length > 0) {
      const sql = `SELECT name, settings FROM ${queues} WHERE name = ANY($1)`;
      for (const [queue, settings] of await query<[string, string]>(sql, [names.map(([name]) => name)])) {
        const { mode } = JSON.parse(settings) as QueueSettings;
        if (mode === "pull" || isChanged(queue, versions.get(queue) as string)) emit({ queue, mode, inMs: 0 });
      }
    }
    this.#versions = versions;
    if (isRecheck) this.#recheckedAt = performance.now();
  }
}
