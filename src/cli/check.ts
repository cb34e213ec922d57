import type { Command } from "commander";
import { readQueueFile } from "../config/queue-file.js";
import { loadFile } from "../config/source.js";
import { DEFAULT_QUEUE, type QueueSettings, queueSettings } from "../core/queue.js";
import { printable } from "../core/text.js";

interface CheckOptions {
  readonly json?: boolean;
  readonly strict?: boolean;
}

export function addCheckCommand(program: Command): void {
  program
    .command("check")
    .description("check a queue file without applying it")
    .argument("<FILE>", "a queue.yaml")
    .option("--json", "print the effective values, with defaults filled in")
    .option("--strict", "also fail on what App Engine would refuse")
    .action(check);
}

async function check(file: string, { json, strict }: CheckOptions): Promise<void> {
  const { config, warnings } = readQueueFile(await loadFile(file), file, { strict });
  if (json) {
    const all = new Map([[DEFAULT_QUEUE, queueSettings()], ...config.queues]);
    const report = {
      totalStorageLimitBytes: config.totalStorageLimitBytes,
      queues: [...all].map(([name, settings]) => effectiveValues(name, settings)),
      warnings,
    };
    process.stdout.write(`${JSON.stringify(report, null, 2)}\n`);
    return;
  }
  for (const warning of warnings) process.stderr.write(`${warning}\n`);
  const summary = `${count(config.queues.size, "queue")}, ${count(warnings.length, "warning")}`;
  process.stdout.write(`${printable(file)} is valid: ${summary}\n`);
}

function effectiveValues(name: string, { mode, retry, target, ...limits }: QueueSettings): object {
  const ifPush = (value: number | null): number | null => (mode === "push" ? value : null);
  return {
    name,
    mode,
    ratePerSecond: ifPush(limits.ratePerSecond),
    bucketSize: ifPush(limits.bucketSize),
    maxConcurrentRequests: ifPush(limits.maxConcurrentRequests),
    target,
    retry: {
      taskRetryLimit: retry.taskRetryLimit,
      taskAgeLimitSeconds: ifPush(retry.taskAgeLimitSeconds),
      minBackoffSeconds: ifPush(retry.minBackoffSeconds),
      maxBackoffSeconds: ifPush(retry.maxBackoffSeconds),
      maxDoublings: ifPush(retry.maxDoublings),
    },
  };
}

function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? "" : "s"}`;
}
