import type { Readable } from "node:stream";
import { type Command, Option } from "commander";
import type { HttpMethod, ScheduledTaskSpec } from "../../client/types.js";
import { UsageError } from "../../core/errors.js";
import { PRIORITY } from "../../core/queues/flow-control.js";
import { quote } from "../../core/text.js";
import { keepSeconds, type Pair, pairs, positiveSeconds, wholeNumber } from "../flag-values.js";
import { readPayload, STANDARD_INPUT } from "./bytes.js";

// The argument and the flags that describe a task, apart from its name and its time. `tasks add` and `schedules put`
// share them.

const METHODS: readonly HttpMethod[] = ["POST", "GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS"];

export const DEFAULT_KEEP = "1h";

/** Most flags have the name and the type of a task's field. */
export interface TaskFlags extends Omit<ScheduledTaskSpec, "metadata" | "json"> {
  readonly file?: string;
  readonly retryLimit?: number;
  readonly param?: Pair[];
  readonly header?: Pair[];
  readonly deadline?: number;
  readonly metadata?: Pair[];
  readonly keep?: number;
}

export function withTaskFlags(command: Command): Command {
  return command
    .argument("[PAYLOAD]", "the payload as text, or - to read it from stdin")
    .option("--file <FILE>", "read the payload from a file")
    .option("--param <NAME=VALUE>", "a form field, in place of a payload; may be repeated", pairs("="))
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
    .option("--metadata <NAME=VALUE>", "text that the worker gets beside the payload; may be repeated", pairs("="))
    .addOption(
      new Option("--keep [DURATION]", "keep the task this long once it has finished, such as 90, 30m or 7d")
        .argParser(keepSeconds)
        .preset(DEFAULT_KEEP),
    )
    .option("--url <PATH>", "push: the handler's path")
    .option("--http-url <URL>", "push: a full URL to send it to, which the server must allow")
    .addOption(new Option("--method <METHOD>", "push: the request's method").choices(METHODS))
    .option("--header <NAME:VALUE>", "push: a header; may be repeated", pairs(":"))
    .option("--target <TARGET>", "push: the service to send it to")
    .option("--deadline <SECONDS>", "push: how long the handler has to answer", positiveSeconds);
}

/** `text` is the argument PAYLOAD. */
export async function taskFrom(
  text: string | undefined,
  flags: TaskFlags,
  stdin: Readable,
): Promise<ScheduledTaskSpec> {
  if (text !== undefined && flags.file !== undefined) throw new UsageError("give PAYLOAD or --file, not both");
  if (flags.onDuplicate && !flags.dedupKey) throw new UsageError("--on-duplicate needs --dedup-key");
  const path = text === STANDARD_INPUT ? text : flags.file;
  const { namespace, tag, priority, dedupKey, onDuplicate, url, httpUrl, method, target } = flags;
  return {
    namespace,
    tag,
    priority,
    dedupKey,
    onDuplicate,
    url,
    httpUrl,
    method,
    target,
    payload: path === undefined ? text : await readPayload(path, stdin),
    params: flags.param && new URLSearchParams(flags.param),
    headers: flags.header && headersOf(flags.header),
    metadata: flags.metadata && metadataOf(flags.metadata),
    keepSeconds: flags.keep,
    dispatchDeadlineSeconds: flags.deadline,
    retry: flags.retryLimit === undefined ? undefined : { taskRetryLimit: flags.retryLimit },
  };
}

function repeatedIn(given: readonly Pair[]): Pair | undefined {
  return given.find(([name], index) => given.findIndex(([other]) => other === name) < index);
}

function metadataOf(given: readonly Pair[]): Record<string, string> {
  const repeated = repeatedIn(given);
  if (repeated) throw new UsageError(`the metadata ${quote(repeated[0])} is given twice`);
  return Object.fromEntries(given);
}

function headersOf(given: readonly Pair[]): Record<string, string> {
  const repeated = repeatedIn(given);
  if (repeated) throw new UsageError(`the header ${quote(repeated[0])} is given twice; join its values with a comma`);
  return Object.fromEntries(given.map(([name, value]) => [name, value.trim()]));
}
