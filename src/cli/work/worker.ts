import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { orElse } from "../../client/error.js";
import { LostResult } from "../../client/results.js";
import { messageOf, PermanentTaskFailure } from "../../client/thrown.js";
import type { LeasedTask } from "../../client/types.js";
import { handBack } from "../../client/worker/handled-tasks.js";
import { SetupError } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import { printable, quote } from "../../core/text.js";
import { SECOND } from "../../core/time.js";
import type { Remote } from "../remote/connect.js";
import { inheritedVariables, taskVariables } from "./environment.js";
import { CLEAN_UP_MS } from "./process-group.js";
import { type Ending, Runner } from "./runner.js";
import { makePipes } from "./stdio.js";
import { Stop } from "./stop.js";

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
  checkPipes();
  const queue = client.queue(name);
  if ((await queue.get()).settings.mode !== "pull") {
    throw new SetupError(`${name} is a push queue, and a worker needs a pull queue`);
  }

  const runner = new Runner(commandLine, flags.taskTimeout);
  const { concurrency, tag, lease: leaseSeconds, grace: graceSeconds } = flags;
  const stop = new Stop(graceSeconds);
  let cause: SetupError | undefined;

  function log(subject: string, lines: readonly string[]): void {
    terminal.stderr.write(lines.map((line) => `${subject}: ${printable(line.replaceAll("\t", "  "))}\n`).join(""));
  }

  async function handle(task: LeasedTask, signal: AbortSignal): Promise<unknown> {
    const env = { ...inherited, ...taskVariables(task) };
    const ending = await runner
      .run({ env, input: task.payload, signal, onStderr: (lines) => log(task.name, lines) })
      .catch(onFailedStart);
    if (signal.aborted) return undefined;
    if (ending?.status === 0) return resultOf(ending);
    // The task is not to blame for a failure during a stop, as a supervisor may have signalled the command too.
    if (ending === undefined || stop.hasBegun) return giveBack(task);
    const Failure = ending.status === flags.permanentStatus ? PermanentTaskFailure : Error;
    // The stack would show only this file.
    throw Object.assign(new Failure(failureText(ending)), { stack: "" });
  }

  async function onFailedStart(error: NodeJS.ErrnoException): Promise<undefined> {
    const message = `${quote(program)} cannot be started: ${error.message}`;
    if (SHORTAGES.includes(error.code ?? "")) {
      log("leasehold work", [message]);
      await sleep(SECOND);
    } else {
      cause ??= new SetupError(message);
      stop.begin("SIGTERM");
    }
  }

  /** The task loses neither an attempt nor its place in the queue. */
  async function giveBack(task: LeasedTask): Promise<void> {
    await handBack([task], () => queue.modifyLeases([task], 0, { unused: true }));
  }

  function onError(error: Error, task?: LeasedTask): void {
    log(`leasehold work${task ? `: task ${task.name}` : ""}`, messageOf(error).split("\n", 1));
  }

  for (const signal of STOP_SIGNALS) process.on(signal, () => stop.onSignal(signal));
  for (const signal of OTHER_SIGNALS) process.on(signal, () => runner.passOn(signal));
  const worker = queue.work(handle, { concurrency, tag, leaseSeconds, onError });
  runner.interrupt(await stop.graceIsOver(() => worker.stop()));
  // The leases are renewed until the commands have gone, so that no other worker starts their tasks beside them.
  await client.close({ graceSeconds: CLEAN_UP_MS / SECOND + 1 });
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

function checkPipes(): void {
  try {
    makePipes();
  } catch (error) {
    throw new SetupError(`the worker needs mkfifo, and a folder in TMPDIR that it can write to: ${messageOf(error)}`);
  }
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
