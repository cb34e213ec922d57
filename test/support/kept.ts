import { expect } from "vitest";
import type { LeasedTask } from "../../gen/leasehold/v1/task_pb.js";
import { MINUTE } from "../../src/core/time.js";
import { LEASE_MS, QueueDriver } from "./queue.js";
import { bytes, type CallOptions, duration } from "./rpc.js";
import { startTestServer, type TestOptions, type TestServer } from "./server.js";

type Held = Pick<LeasedTask, "name" | "leaseToken">;

const bytesOf = (content: string | Uint8Array) => (typeof content === "string" ? bytes(content) : content);

/** Adds the calls about a task's end to those of a queue. */
export class KeptDriver extends QueueDriver {
  constructor(
    private readonly target: Pick<TestServer, "tasks" | "queues" | "load">,
    name: string,
  ) {
    super(target, name);
  }

  complete({ name, leaseToken }: Held, result: string | Uint8Array) {
    return this.target.tasks.deleteTask({ queue: this.name, name, leaseToken, result: bytesOf(result) });
  }

  /** Enqueues a task, leases it and completes it. No other task may be due. */
  async addCompleted(task: Parameters<QueueDriver["add"]>[0], result: string | Uint8Array = "") {
    const [name] = await this.add(task);
    await this.complete(await this.leaseOne(), result);
    return name;
  }

  report({ name, leaseToken }: Held, progress: string | Uint8Array, leaseMs = LEASE_MS) {
    const change = { leaseDuration: duration(leaseMs), progress: bytesOf(progress) };
    return this.target.tasks.modifyLease({ queue: this.name, name, leaseToken, ...change });
  }

  cancel(name: string) {
    return this.target.tasks.cancelTask({ queue: this.name, name });
  }

  async cancelTag(tag: string | undefined) {
    return (await this.target.tasks.cancelTasks({ queue: this.name, tag })).cancelled;
  }

  wait(name: string, ms = 0, seenProgress?: number, options?: CallOptions) {
    return this.target.tasks.waitTask({ queue: this.name, name, wait: duration(ms), seenProgress }, options);
  }

  /** Starts a wait of a minute, and returns once the server holds it. */
  async beginWait(name: string, seenProgress?: number, options?: CallOptions) {
    const held = this.target.load().taskWaits;
    const response = this.wait(name, MINUTE, seenProgress, options);
    // The test awaits the response later, if at all.
    response.catch(() => {});
    await expect.poll(() => this.target.load().taskWaits).toBe(held + 1);
    return { response };
  }

  async finishedBytes() {
    return Number((await this.stats()).finishedBytes);
  }
}

/** The pull queue `jobs` and the stopped push queue `idle` keep tasks for an hour. The pull queue `plain` keeps none. */
export const KEEPING_QUEUES = `
queue:
- { name: jobs, mode: pull, keep_finished: 1h }
- { name: plain, mode: pull }
- { name: idle, rate: 0/s, keep_finished: 1h }
`;

export async function startKeeping(options: TestOptions = {}) {
  const server = await startTestServer({ queues: KEEPING_QUEUES, ...options });
  const [jobs, plain, idle] = ["jobs", "plain", "idle"].map((name) => new KeptDriver(server, name));
  return { server, jobs, plain, idle };
}
