import { type Command, Option } from "commander";
import type { HttpMethod, TaskSpec } from "../../client/types.js";
import { UsageError } from "../../config/settings.js";
import { PRIORITY } from "../../core/queues/flow-control.js";
import { quote } from "../../core/text.js";
import { instant, type Pair, pairs, positiveSeconds, seconds, wholeNumber } from "../flag-values.js";
import { onServer, queueCommand } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { CommandOutput, Terminal } from "../terminal.js";
import { readPayload, STANDARD_INPUT } from "./payload.js";

const METHODS: readonly HttpMethod[] = ["POST", "GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS"];

/** Most flags have the name and the type of a task's field. */
interface AddFlags extends TaskSpec {
  readonly file?: string;
  readonly countdown?: number;
  readonly retryLimit?: number;
  readonly param?: Pair[];
  readonly header?: Pair[];
  readonly deadline?: number;
}

export function addAddCommand(tasks: Command, terminal: Terminal): void {
  const command = queueCommand(tasks, "add", "add a task, and print its name")
    .argument("[PAYLOAD]", "the payload as text, or - to read it from stdin")
    .option("--file <FILE>", "read the payload from a file")
    .option("--param <NAME=VALUE>", "a form field, in place of a payload; may be repeated", pairs("="))
    .option("--name <NAME>", "the task's name, which makes the command safe to repeat")
    .option("--countdown <SECONDS>", "hold the task back for this long", seconds)
    .addOption(
      new Option("--eta <TIME>", "hold it back until this ISO 8601 time").argParser(instant).conflicts("countdown"),
    )
    .option("--namespace <NAMESPACE>", "the task's namespace")
    .option("--retry-limit <N>", "retry at most N times, in place of the queue's retry parameters", wholeNumber(0))
    .option("--tag <TAG>", "the tag to lease it by, or for the queue's flow control")
    .option(
      "--priority <N>",
      "from -9 to 9; among due tasks a higher one goes first",
      wholeNumber(PRIORITY.lowest, PRIORITY.highest),
    )
    .option("--dedup-key <KEY>", "a key that only one waiting task may hold")
    .addOption(
      new Option("--on-duplicate <CHOICE>", "what to do with the task that holds the key (default: keep)").choices([
        "keep",
        "replace",
      ]),
    )
    .option("--url <PATH>", "push: the handler's path")
    .option("--http-url <URL>", "push: a full URL to send it to, which the server must allow")
    .addOption(new Option("--method <METHOD>", "push: the request's method").choices(METHODS))
    .option("--header <NAME:VALUE>", "push: a header; may be repeated", pairs(":"))
    .option("--target <TARGET>", "push: the service to send it to")
    .option("--deadline <SECONDS>", "push: how long the handler has to answer", positiveSeconds);
  onServer(command, terminal, add);
}

async function add(
  { client, terminal }: Remote,
  queue: string,
  text: string | undefined,
  flags: AddFlags,
): Promise<CommandOutput> {
  if (text !== undefined && flags.file !== undefined) throw new UsageError("give PAYLOAD or --file, not both");
  if (flags.onDuplicate && !flags.dedupKey) throw new UsageError("--on-duplicate needs --dedup-key");
  const path = text === STANDARD_INPUT ? text : flags.file;
  const { name, eta, namespace, tag, priority, dedupKey, onDuplicate, url, httpUrl, method, target } = flags;
  const task = await client.queue(queue).enqueue({
    name,
    eta,
    namespace,
    tag,
    priority,
    dedupKey,
    onDuplicate,
    url,
    httpUrl,
    method,
    target,
    payload: path === undefined ? text : await readPayload(path, terminal.stdin),
    params: flags.param && new URLSearchParams(flags.param),
    headers: flags.header && headersOf(flags.header),
    countdownSeconds: flags.countdown,
    dispatchDeadlineSeconds: flags.deadline,
    retry: flags.retryLimit === undefined ? undefined : { taskRetryLimit: flags.retryLimit },
  });
  const effect = onDuplicate === "replace" ? "This task has replaced it." : "It was kept, and nothing was added.";
  const notes = task.deduplicated ? [`A waiting task had the same dedup key. ${effect}`] : [];
  return { json: task, lines: [task.name], notes };
}

function headersOf(given: readonly Pair[]): Record<string, string> {
  const repeated = given.find(([name], index) => given.findIndex(([other]) => other === name) < index);
  if (repeated) throw new UsageError(`the header ${quote(repeated[0])} is given twice; join its values with a comma`);
  return Object.fromEntries(given.map(([name, value]) => [name, value.trim()]));
}
