import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { pauseForIo } from "../../client/time.js";
import { SECOND } from "../../core/time.js";
import { Output } from "./output.js";
import { endGroup } from "./process-group.js";
import { openInput, takePipe } from "./stdio.js";

export interface Run {
  readonly env: NodeJS.ProcessEnv;
  readonly input: Uint8Array;
  /** Ends the command, and all that it has started. */
  readonly signal: AbortSignal;
  onStderr(lines: string[]): void;
}

export interface Ending extends Pick<Output, "stdout" | "stdoutBytes" | "stderrEnd"> {
  /** `null` if the command was killed or told to stop. A command that is told to stop may exit with 0, half done. */
  readonly status: number | null;
  /** How it ended, in words. */
  readonly description: string;
}

/** The first thing that ends a run. */
interface FirstEnd extends Pick<Ending, "status" | "description"> {
  readonly hasExited?: boolean;
  /** What the command's group is then ended with. */
  readonly groupSignal?: NodeJS.Signals;
}

/** What a command has started may write for this long after the command has exited, as a filter such as `tee` does. */
const LATE_OUTPUT_MS = 1000;

/** Runs a command, each time in a process group of its own, which does not outlast the run or this process. */
export class Runner {
  readonly #commandLine: readonly string[];
  readonly #timeoutSeconds: number | undefined;
  /** The commands that have had no end yet, each with the function that gives it one. */
  readonly #running = new Map<ChildProcess, (end: FirstEnd) => void>();
  readonly #watchdog = spawn(process.execPath, [fileURLToPath(new URL("watchdog.js", import.meta.url))], {
    detached: true,
    env: { ...process.env, NODE_OPTIONS: undefined },
    stdio: ["pipe", "ignore", "ignore"],
  });

  constructor(commandLine: readonly string[], timeoutSeconds: number | undefined) {
    this.#commandLine = commandLine;
    this.#timeoutSeconds = timeoutSeconds;
    this.#watchdog.unref();
    // If somebody ends the watchdog, the work can go on without it.
    this.#watchdog.stdin.on("error", () => {});
  }

  /** Signals the commands themselves and not their groups, since what they have started may not expect the signal. */
  passOn(signal: NodeJS.Signals): void {
    for (const child of this.#running.keys()) child.kill(signal);
  }

  /** Ends the commands, and all that they have started, with this signal. */
  interrupt(groupSignal: NodeJS.Signals): void {
    for (const end of this.#running.values()) end({ status: null, description: "interrupted", groupSignal });
  }

  /** Resolves when the command's whole group has ended. Rejects only if the command cannot be started. */
  async run(run: Run): Promise<Ending> {
    const { child, output } = this.#start(run);
    const { pid } = child;
    if (pid === undefined) throw (await once(child, "error"))[0];
    this.#watchdog.stdin.write(`${pid}\n`);
    const { status, description, hasExited, groupSignal } = await this.#firstEnd(child, run.signal);
    if (hasExited) await Promise.race([output.closed, lateOutputIsRead()]);
    await endGroup(pid, groupSignal);
    this.#watchdog.stdin.write(`${-pid}\n`);
    output.close();
    const { stdout, stdoutBytes, stderrEnd } = output;
    return { status, description, stdout, stdoutBytes, stderrEnd };
  }

  #start({ env, input, onStderr }: Run): { child: ChildProcess; output: Output } {
    const [program = "", ...args] = this.#commandLine;
    const stdio = [openInput(input)];
    const readEnds: number[] = [];
    try {
      while (readEnds.length < 2) {
        const { readEnd, writeEnd } = takePipe();
        readEnds.push(readEnd);
        stdio.push(writeEnd);
      }
      const child = spawn(program, args, { env, stdio, detached: true });
      const [stdout, stderr] = readEnds.splice(0) as [number, number];
      return { child, output: new Output(stdout, stderr, onStderr) };
    } finally {
      for (const descriptor of [...stdio, ...readEnds]) closeSync(descriptor);
    }
  }

  /** Waits until the command exits, times out, or is aborted or interrupted. */
  #firstEnd(child: ChildProcess, signal: AbortSignal): Promise<FirstEnd> {
    const seconds = this.#timeoutSeconds;
    return new Promise((resolve) => {
      const end = (first: FirstEnd): void => {
        clearTimeout(timer);
        this.#running.delete(child);
        resolve(first);
      };
      const timer =
        seconds && setTimeout(end, seconds * SECOND, { status: null, description: `not finished within ${seconds} s` });
      this.#running.set(child, end);
      signal.addEventListener("abort", () => end({ status: null, description: "aborted" }));
      // The only error left is that a signal could not be passed on, and the command then just goes on.
      child.on("error", () => {});
      child.on("exit", (status, cause) =>
        end({ status, description: cause ? `killed by ${cause}` : `exit status ${status}`, hasExited: true }),
      );
    });
  }
}

/** The pause is for a timer that fires late, when the output may be waiting in the pipes. */
async function lateOutputIsRead(): Promise<void> {
  await sleep(LATE_OUTPUT_MS, undefined, { ref: false });
  await pauseForIo(1);
}
