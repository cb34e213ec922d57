import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";
import { connect, type Queues, type Schedules, type Tasks } from "./rpc.js";

const MAIN = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));
const START_UP_LINE = /gRPC on (\S+) and HTTP on (\S+)\n/;

export interface Output {
  readonly stdout: string;
  readonly stderr: string;
}

export interface Exit extends Output {
  /** `null` if a signal ended the process. */
  readonly status: number | null;
}

export interface ProcessOptions {
  /** Where the default queue file, settings file and store are looked for. Default: a new, empty directory. */
  readonly cwd?: string;
  /** A command that ends by becoming the one that follows it. */
  readonly wrapper?: readonly string[];
  /** The script of another build of `leasehold`. */
  readonly main?: string;
  readonly env?: Readonly<Record<string, string>>;
  /** Takes the function that kills the process. A concurrent test gives the `onTestFinished` of its own context. */
  readonly defer?: (cleanUp: () => Promise<void>) => void;
}

export interface LeaseholdProcess {
  readonly pid: number;
  readonly exited: Promise<Exit>;
  /** What it has printed so far. */
  readonly output: Output;
  /** Waits for a match in all that the stream has carried, and fails if the process ends without one. */
  printed(stream: keyof Output, pattern: RegExp): Promise<RegExpExecArray>;
  signal(signal: NodeJS.Signals): void;
  /** Sends the signal and waits for the process to end. */
  stop(signal?: NodeJS.Signals): Promise<Exit>;
}

export interface ServerProcess extends LeaseholdProcess {
  readonly grpcAddress: string;
  readonly httpUrl: string;
  readonly tasks: Tasks;
  readonly queues: Queues;
  readonly schedules: Schedules;
}

/** An empty directory that is removed when the test ends. */
export function scratchDirectory(): string {
  const directory = mkdtempSync(join(tmpdir(), "leasehold-"));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** Runs the built command. It is killed if it outlives the test. */
export function spawnLeasehold(args: readonly string[], options: ProcessOptions = {}): LeaseholdProcess {
  return spawnProgram([process.execPath, options.main ?? MAIN, ...args], options);
}

/** Runs any program, with its arguments. It is killed if it outlives the test. */
export function spawnProgram(commandLine: readonly string[], options: ProcessOptions = {}): LeaseholdProcess {
  // A developer's own settings must not reach the server under test.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("LEASEHOLD_"));
  const [command = "", ...words] = [...(options.wrapper ?? []), ...commandLine];
  const child = spawn(command, words, {
    cwd: options.cwd ?? scratchDirectory(),
    env: { ...Object.fromEntries(inherited), ...options.env },
    stdio: ["ignore", "pipe", "pipe"],
  });

  const output = { stdout: "", stderr: "" };
  const changes = new EventEmitter();
  for (const stream of ["stdout", "stderr"] as const) {
    child[stream].setEncoding("utf8").on("data", (text: string) => {
      output[stream] += text;
      changes.emit("change");
    });
  }

  let ended = false;
  const exited = once(child, "close").then(([status]): Exit => {
    ended = true;
    changes.emit("change");
    return { status, ...output };
  });

  const running: LeaseholdProcess = {
    pid: child.pid as number,
    exited,
    output,
    async printed(stream, pattern) {
      for (;;) {
        const match = pattern.exec(output[stream]);
        if (match !== null) return match;
        if (ended) throw new Error(`the process ended without printing ${pattern}:\n${output.stderr}`);
        await once(changes, "change");
      }
    },
    signal: (signal) => void child.kill(signal),
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return exited;
    },
  };
  (options.defer ?? onTestFinished)(async () => void (await running.stop("SIGKILL")));
  return running;
}

/** Runs `leasehold serve` on free ports, unless `args` name others. */
export function spawnServe(args: readonly string[] = [], options?: ProcessOptions): LeaseholdProcess {
  const freePorts = ["--port", "--http-port"].filter((flag) => !args.includes(flag)).flatMap((flag) => [flag, "0"]);
  return spawnLeasehold(["serve", ...freePorts, ...args], options);
}

/** Runs `leasehold serve` and waits until it serves. */
export async function startServerProcess(args?: readonly string[], options?: ProcessOptions): Promise<ServerProcess> {
  const running = spawnServe(args, options);
  const [, grpcAddress = "", httpUrl = ""] = await running.printed("stdout", START_UP_LINE);
  const { tasks, queues, schedules, close } = connect(grpcAddress);
  onTestFinished(close);
  return { ...running, grpcAddress, httpUrl, tasks, queues, schedules };
}
