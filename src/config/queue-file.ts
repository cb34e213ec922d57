import { isDeepStrictEqual } from "node:util";
import { DEFAULT_STORAGE_LIMIT_BYTES } from "../core/limits.js";
import { DEFAULT_QUEUE, type QueueConfig } from "../core/queues/queue.js";
import { quote } from "../core/text.js";
import { type QueueEntry, readQueueEntry } from "./queue-entry.js";
import type { Findings } from "./syntax/findings.js";
import { fileParser } from "./syntax/read-tree.js";
import { size, trueOrFalse } from "./syntax/values.js";

export { ConfigError } from "./syntax/findings.js";

const APP_ENGINE_QUEUES_PER_MODE = 100;

export const readQueueFile = fileParser({
  kind: "queue",
  keys: ["queue", "total_storage_limit", "resume_paused_queues"],
  whenEmpty: 'it is not applied; to list no queues, write "queue:"',
  read(file, findings): { config: QueueConfig } {
    const entries = file.list("queue").flatMap((item) => readQueueEntry(item, findings) ?? []);
    compareCountWithAppEngine(entries, findings);
    const queues = firstOfEachName(entries, findings);
    const schedules = queues.flatMap((entry) => entry.schedules);
    const config = {
      totalStorageLimitBytes: file.optional("total_storage_limit", size) ?? DEFAULT_STORAGE_LIMIT_BYTES,
      resumePausedQueues: file.optional("resume_paused_queues", trueOrFalse) ?? false,
      queues: new Map(queues.map(({ name, settings }) => [name, settings])),
      ...(schedules.length > 0 && { schedules }),
    };
    return { config };
  },
});

function firstOfEachName(entries: readonly QueueEntry[], findings: Findings): QueueEntry[] {
  const firsts = new Map<string, QueueEntry>();
  for (const entry of entries) {
    const first = firsts.get(entry.name);
    if (!first) {
      firsts.set(entry.name, entry);
      continue;
    }
    const repeated = `queue ${quote(entry.name)} is already defined on line ${first.at.line}`;
    if (isDeepStrictEqual([first.settings, first.schedules], [entry.settings, entry.schedules]))
      findings.tolerate(entry.at, `${repeated}, with equal settings`);
    else findings.error(entry.at, `${repeated}, with different settings`);
  }
  return [...firsts.values()];
}

function compareCountWithAppEngine(entries: readonly QueueEntry[], findings: Findings): void {
  for (const mode of ["push", "pull"]) {
    const counted = entries.filter(({ name, settings }) => settings.mode === mode && name !== DEFAULT_QUEUE);
    const excess = counted[APP_ENGINE_QUEUES_PER_MODE];
    if (excess) findings.beyondAppEngine(excess.at, `App Engine allows ${APP_ENGINE_QUEUES_PER_MODE} ${mode} queues`);
  }
}
