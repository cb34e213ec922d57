import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { orElse } from "../../client/error.js";
import { LostResult } from "../../client/results.js";
import { messageOf, PermanentTaskFailure, RetryLater } from "../../client/thrown.js";
import type { LeasedTask } from "../../client/types.js";
import { SetupError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { printable, quote } from "../../core/text.js";
import { SECOND } from "../../core/time.js";
import type { Remote } from "../remote/connect.js";
import { inheritedVariables, taskVariables } from "./environment.js";
import { type Ending, Runner } from "./runner.js";

export interface WorkFlags {
  readonly concurrency: number;
  readonly tag?: string;
  readonly taskTimeout?: number;
  readonly permanentStatus?: number;
  readonly lease: number;
  readonly grace: number;
  readonly passCredentials?: boolean;
}

const STOP_SIGNALS: readonly NodeJS.Signals[] = ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT"];
const OTHER_SIGNALS: readonly NodeJS.Signals[] = ["SIGUSR1", "SIGUSR2"];

/** The reasons for which a command cannot start that pass by themselves. Any other would recur for every task. */
const SHORTAGES = ["EAGAIN", "EMFILE", "ENFILE", "ENOMEM", "ENOSPC", "ETXTBSY"];

/** Runs the command for each task, until a signal says to stop or the command cannot be started. */
export async function work(remote: Remote, name: string, commandLine: string[], flags: WorkFlags): Promise<void> {
  const { client, terminal } = remote;
  const [program = ""] = commandLine;
  const inherited = inheritedVariables(terminal.env, flags.passCredentials ?? false);
  checkRunnable(program, inherited.PATH);
  const queue = client.queue(name);
  if ((await queue.get()).settings.mode !== "pull") {
    throw new SetupError(`${name} is a push queue, and a worker needs a pull queue`);
  }

  const runner = new Runner(commandLine, flags.taskTimeout);
  const { concurrency, tag, lease: leaseSeconds, grace: graceSeconds } = flags;
  let isSignalled = false;
  let stop: (cause?: SetupError) => void = () => {};
  const stopped = new Promise<SetupError | undefined>((resolve) => {
    stop = resolve;
  });

  function log(subject: string, lines: readonly string[]): void {
    terminal.stderr.write(lines.map((line) => `${subject}: ${printable(line.replaceAll("\t", "  "))}\n`).join(""));
  }

  async function handle(task: LeasedTask, signal: AbortSignal): Promise<unknown> {
    const env = { ...inherited, ...taskVariables(task) };
    const ending = await runner
      .run({ env, input: task.payload, signal, onStderr: (lines) => log(task.name, lines) })
      .catch(giveBack);
    if (signal.aborted) return undefined;
    if (ending.status === 0) return resultOf(ending);
    // The task is not to blame for a failure that the signal may have caused.
    if (isSignalled) throw new RetryLater({ seconds: 0 });
    const Failure = ending.status === flags.permanentStatus ? PermanentTaskFailure : Error;
    // The stack would show only this file.
    throw Object.assign(new Failure(failureText(ending)), { stack: "" });
  }

  /** A command that cannot start costs its task no attempt. */
  async function giveBack(error: NodeJS.ErrnoException): Promise<never> {
    const cause = `${quote(program)} cannot be started: ${error.message}`;
    if (SHORTAGES.includes(error.code ?? "")) {
      log("leasehold work", [cause]);
      await sleep(SECOND);
    } else {
      stop(new SetupError(cause));
    }
    throw new RetryLater({ seconds: 0 });
  }

  function onError(error: Error, task?: LeasedTask): void {
    log(`leasehold work${task ? `: task ${task.name}` : ""}`, messageOf(error).split("\n", 1));
  }

  // The client adds what all workers do on SIGTERM and SIGINT: it lets a further Ctrl-C end the grace period.
  client.stopOnSignals({ graceSeconds });
  for (const signal of [...STOP_SIGNALS, ...OTHER_SIGNALS]) process.on(signal, () => runner.passOn(signal));
  for (const signal of STOP_SIGNALS) {
    process.on(signal, () => {
      isSignalled = true;
      stop();
    });
  }
  queue.work(handle, { concurrency, tag, leaseSeconds, onError });
  const cause = await stopped;
  await client.close({ graceSeconds });
  if (cause) throw cause;
}

/** Finds a mistyped command at once, rather than when the first task comes. */
function checkRunnable(program: string, path = "/usr/bin:/bin"): void {
  const isPath = program.includes("/");
  const files = isPath ? [program] : path.split(delimiter).map((folder) => join(folder, program));
  const isRunnable = (file: string): boolean =>
    orElse(false, () => {
      accessSync(file, constants.X_OK);
      return statSync(file).isFile();
    });
  if (files.some(isRunnable)) return;
  throw new SetupError(`${quote(program)} is not an executable file${isPath ? "" : " in any folder of PATH"}`);
}

function resultOf({ stdout, stdoutBytes }: Ending): Uint8Array | LostResult {
  if (stdoutBytes <= LIMITS.resultBytes) return stdout;
  return new LostResult(`the command wrote ${stdoutBytes} bytes; the limit is ${LIMITS.resultBytes} (1 MiB)`);
}

const LONGEST_SUMMARY = 200;

/** Errors are listed and grouped by their first line, so that has stderr's last line, which usually names the cause. */
function failureText({ description, stderrEnd }: Ending): string {
  const text = stderrEnd.trim();
  if (text === "") return description;
  const summary = text.slice(text.lastIndexOf("\n") + 1).slice(0, LONGEST_SUMMARY);
  return `${description}: ${summary}${summary === text ? "" : `\n${text}`}`;
}
