import { type ChildProcess, spawn } from "node:child_process";
import { ADDRCONFIG, getDefaultResultOrder, type LookupAddress, type LookupAllOptions, lookup } from "node:dns";
import { isIP } from "node:net";
import { MINUTE } from "../core/time.js";

// Handlers' host names are looked up in a child process. The system's resolver blocks a thread and cannot be cancelled,
// and Node gives it two threads for the whole process, so two slow names would hold up every other, including the
// database's. A running process cannot add threads, but a child can start with many. A DNS library would need none,
// but would not find names as other programs do, through /etc/hosts, search domains and the system's other sources.

// libuv lets look-ups use half of its threads, and starts them all at once. A child has few enough to fit under a
// container's limit on processes, and another child is started only when all of its threads are taken.
const LOOKUPS_PER_PROCESS = 32;
const MOST_PROCESSES = 8;
const IDLE_TIMEOUT_MS = MINUTE;

/**
 * The child's program. It ends with its parent, and not on a signal to their process group, because a server that is
 * stopping may still have requests to finish. It ends by SIGKILL, since a normal exit would wait for the look-ups.
 */
const PROGRAM = `
  process.title = "leasehold host look-up";
  for (const signal of ["SIGHUP", "SIGINT", "SIGTERM"]) process.on(signal, () => {});
  process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
  process.on("message", (question) => {
    require("node:dns").lookup(...JSON.parse(question), (error, addresses) => {
      process.send({ question, addresses, error: error && { ...error, message: error.message } });
    });
  });
`;

interface Answer {
  /** The JSON of the arguments for `dns.lookup`. */
  readonly question: string;
  readonly addresses: LookupAddress[];
  readonly error: { readonly message: string } | null;
}

type OnAnswer = (error: Error | null, addresses: LookupAddress[]) => void;

/** One child process. It ends when it has been idle for a while or has failed. */
class LookupProcess {
  readonly #child: ChildProcess;
  /** Those who wait for each answer. They share one look-up, so a slow name takes only one thread. */
  readonly #waiting = new Map<string, OnAnswer[]>();
  readonly #idleTimer: NodeJS.Timeout;
  hasEnded = false;

  constructor() {
    this.#child = spawn(process.execPath, ["--eval", PROGRAM], {
      // NODE_OPTIONS could load an application's own code, or open its debugger's port a second time.
      env: { ...process.env, NODE_OPTIONS: "", UV_THREADPOOL_SIZE: String(2 * LOOKUPS_PER_PROCESS) },
      stdio: ["ignore", "ignore", "ignore", "ipc"],
    });
    this.#child.on("message", (answer: Answer) => this.#onAnswer(answer));
    this.#child.on("error", () => this.#end());
    this.#child.on("exit", () => this.#end());
    this.#child.unref();
    this.#child.channel?.unref();
    this.#idleTimer = setTimeout(() => this.#endIfIdle(), IDLE_TIMEOUT_MS).unref();
  }

  get hasRoom(): boolean {
    return this.#waiting.size < LOOKUPS_PER_PROCESS;
  }

  isAsked(question: string): boolean {
    return this.#waiting.has(question);
  }

  ask(question: string, onAnswer: OnAnswer): void {
    const others = this.#waiting.get(question);
    if (others !== undefined) return void others.push(onAnswer);
    this.#waiting.set(question, [onAnswer]);
    // A child that could not be started is not connected, and its "error" event follows.
    if (this.#child.connected) this.#child.send(question);
  }

  #onAnswer({ question, addresses, error }: Answer): void {
    const waiting = this.#waiting.get(question) ?? [];
    this.#waiting.delete(question);
    this.#idleTimer.refresh();
    for (const onAnswer of waiting) onAnswer(error && Object.assign(new Error(error.message), error), addresses);
  }

  #endIfIdle(): void {
    if (this.#waiting.size === 0) this.#end();
  }

  /** A child may be killed, or may not start at all. No task is to blame, so this process does the child's look-ups. */
  #end(): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    clearTimeout(this.#idleTimer);
    if (this.#child.connected) this.#child.disconnect();
    for (const question of this.#waiting.keys()) {
      const [hostname, options]: [string, LookupAllOptions] = JSON.parse(question);
      lookup(hostname, options, (error, addresses) => this.#onAnswer({ question, addresses, error }));
    }
  }
}

let processes: LookupProcess[] = [];

function processFor(question: string): LookupProcess {
  processes = processes.filter(({ hasEnded }) => !hasEnded);
  const found = processes.find((each) => each.isAsked(question)) ?? processes.find(({ hasRoom }) => hasRoom);
  if (found === undefined && processes.length < MOST_PROCESSES) processes.push(new LookupProcess());
  return found ?? (processes.at(-1) as LookupProcess);
}

/** Returns a host's addresses, with IPv6 and IPv4 taking turns. Nothing is cached, so no address is out of date. */
export async function lookupHost(hostname: string): Promise<LookupAddress[]> {
  const options = { hints: ADDRCONFIG, verbatim: getDefaultResultOrder() !== "ipv4first", all: true } as const;
  const question = JSON.stringify([hostname, options]);
  const found = await new Promise<LookupAddress[]>((resolve, reject) => {
    const onAnswer: OnAnswer = (error, addresses) => (error ? reject(error) : resolve(addresses));
    // These hosts need no name server, so they are not worth a process.
    if (hostname === "localhost" || isIP(hostname) !== 0) lookup(hostname, options, onAnswer);
    else processFor(question).ask(question, onAnswer);
  });
  const rank = (address: LookupAddress): number =>
    found.filter(({ family }) => family === address.family).indexOf(address);
  return [...found].sort((a, b) => rank(a) - rank(b));
}
