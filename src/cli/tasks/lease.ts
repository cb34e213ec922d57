import { type Command, Option } from "commander";
import type { LeasedTask } from "../../client/types.js";
import { LIMITS } from "../../core/limits.js";
import { SECOND } from "../../core/time.js";
import { positiveSeconds, seconds, wholeNumber } from "../flag-values.js";
import { fields, pairsSection, time } from "../format.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";
import { bytesSection, taskJson } from "./bytes.js";

interface LeaseFlags {
  readonly max?: number;
  readonly seconds?: number;
  readonly wait?: number;
  readonly tag?: string;
  readonly groupByTag?: boolean;
}

/** Adds the commands with which a script works as a worker. */
export function addLeaseCommands(tasks: Command, terminal: Terminal): void {
  const leaseCommand = queueCommand(
    tasks,
    "lease",
    "lease tasks of a pull queue, and print them with their lease tokens",
  )
    .option("--max <N>", "lease at most N tasks (default: 1)", wholeNumber(1, LIMITS.batchItems))
    .option("--seconds <SECONDS>", "how long the lease lasts (default: 60)", positiveSeconds)
    .option(
      "--wait <SECONDS>",
      "how long to wait if no task is due (default: 0)",
      wholeNumber(0, LIMITS.waitMs / SECOND),
    )
    .option("--tag <TAG>", "only tasks with this tag")
    .option("--group-by-tag", "only tasks with the same tag as the task that would go next");
  onServer(leaseCommand, terminal, lease);

  const extendCommand = queueCommand(tasks, "extend", "move the end of a lease, or give the task back")
    .argument("<TASK>")
    .requiredOption("--lease-token <TOKEN>", "as tasks lease printed it")
    .option("--seconds <SECONDS>", "when the lease ends, counted from now; 0 gives the task back", seconds, 60)
    .option("--progress <TEXT>", "save how far the work has got, in at most 4 KiB");
  onServer(extendCommand, terminal, extend);

  const failCommand = queueCommand(tasks, "fail", "end a lease as a failed attempt, and say what went wrong")
    .argument("<TASK>")
    .requiredOption("--lease-token <TOKEN>", "as tasks lease printed it")
    .option("--error <TEXT>", "what went wrong; the first 4 KiB are kept")
    .option("--retry-after <SECONDS>", "the wait before the retry (default: the task's backoff)", seconds)
    .addOption(
      new Option("--permanent", "fail the task for good, whatever retries it has left").conflicts("retryAfter"),
    );
  onServer(failCommand, terminal, fail);
}

async function lease({ client }: Remote, queue: string, flags: LeaseFlags): Promise<CommandOutput> {
  const { max: maxTasks, seconds: leaseSeconds, wait: waitSeconds, tag, groupByTag } = flags;
  const tasks = await client.queue(queue).leaseTasks({ maxTasks, leaseSeconds, waitSeconds, tag, groupByTag });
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
    Kept: task.isKept ? "yes: its result will be stored" : undefined,
  });
  return [
    ...facts,
    ...pairsSection("Metadata", task.metadata),
    ...bytesSection("Progress", task.progressBytes),
    ...bytesSection("Payload", task.payload),
  ];
}

interface ExtendFlags {
  readonly leaseToken: string;
  readonly seconds: number;
  readonly progress?: string;
}

async function extend({ client }: Remote, queue: string, name: string, flags: ExtendFlags): Promise<CommandOutput> {
  const { leaseToken } = flags;
  const progress = flags.progress === undefined ? undefined : Buffer.from(flags.progress);
  const leaseExpires = await client.queue(queue).modifyLease({ name, leaseToken }, flags.seconds, { progress });
  const line = flags.seconds === 0 ? `Gave ${name} back.` : `The lease on ${name} ends at ${time(leaseExpires)}.`;
  return { json: { name, leaseExpires }, lines: [line] };
}

interface FailFlags {
  readonly leaseToken: string;
  readonly error?: string;
  readonly retryAfter?: number;
  readonly permanent?: boolean;
}

async function fail({ client }: Remote, queue: string, name: string, flags: FailFlags): Promise<CommandOutput> {
  const { leaseToken, error, permanent } = flags;
  const options = { error, retryAfterSeconds: flags.retryAfter, permanent };
  const { state, eta } = await client.queue(queue).failTask({ name, leaseToken }, options);
  const next = state === "failed" ? " It will not be retried." : eta ? ` It is due again at ${time(eta)}.` : "";
  return { json: { name, state, eta }, lines: [`Recorded the failure of ${name}.${next}`] };
}
