import type { Command } from "commander";
import type { LeasedTask } from "../../client/types.js";
import { LIMITS } from "../../core/limits.js";
import { SECOND } from "../../core/time.js";
import { positiveSeconds, wholeNumber } from "../flag-values.js";
import { fields } from "../format.js";
import { onServer } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";
import { payloadLines, taskJson } from "./payload.js";

interface LeaseFlags {
  readonly max?: number;
  readonly seconds?: number;
  readonly wait?: number;
  readonly tag?: string;
  readonly groupByTag?: boolean;
}

export function addLeaseCommand(tasks: Command, terminal: Terminal): void {
  const command = tasks
    .command("lease")
    .description("lease tasks of a pull queue, and print them with their lease tokens")
    .argument("<QUEUE>")
    .option("--max <N>", "lease at most N tasks (default: 1)", wholeNumber(1, LIMITS.batchItems))
    .option("--seconds <SECONDS>", "how long the lease lasts (default: 60)", positiveSeconds)
    .option(
      "--wait <SECONDS>",
      "how long to wait if no task is due (default: 0)",
      wholeNumber(0, LIMITS.waitMs / SECOND),
    )
    .option("--tag <TAG>", "only tasks with this tag")
    .option("--group-by-tag", "only tasks with the same tag as the task that would go next");
  onServer(command, terminal, lease);
}

async function lease(
  { client }: Remote,
  queue: string,
  { max, seconds, wait, tag, groupByTag }: LeaseFlags,
): Promise<CommandOutput> {
  const params = { maxTasks: max, leaseSeconds: seconds, waitSeconds: wait, tag, groupByTag };
  const tasks = await client.queue(queue).leaseTasks(params);
  return {
    json: { tasks: tasks.map(taskJson) },
    lines: tasks.flatMap((task) => ["", ...linesOf(task)]).slice(1),
    notes: tasks.length > 0 ? [] : ["No task is due."],
  };
}

function linesOf(task: LeasedTask): string[] {
  const facts = fields({
    Task: task.name,
    "Lease token": task.leaseToken,
    "Lease expires": task.leaseExpires,
    Attempt: task.isLastAttempt ? `${task.attempt} (the last)` : task.attempt,
    "Run alone": task.runAlone ? "yes: its earlier leases ran out, so it may be crashing its workers" : undefined,
    Tag: task.tag,
    Priority: task.priority || undefined,
    Namespace: task.namespace,
  });
  return [...facts, ...payloadLines(task.payload)];
}
