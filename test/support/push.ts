import { setImmediate as nextTurn } from "node:timers/promises";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { expect } from "vitest";
import type { Task, TaskSpecSchema } from "../../gen/leasehold/v1/task_pb.js";
import { type Behaviour, type Delivery, type Handler, startHandler } from "./handler.js";
import { verdict } from "./rpc.js";
import { startTestServer, type TestOptions, type TestServer } from "./server.js";

export type Spec = Exclude<MessageInitShape<typeof TaskSpecSchema>, { $typeName: string }>;

export const QUEUE = "jobs";

/** Fast enough that the rate holds back no test that is about something else. */
const UNHINDERED = { rate: "500/s", bucket_size: 500 };

/** A queue file of push queues, given by name with their keys as the file spells them. */
export function pushQueues(queues: Record<string, object>): string {
  return JSON.stringify({ queue: Object.entries(queues).map(([name, keys]) => ({ name, ...UNHINDERED, ...keys })) });
}

export interface PushOptions {
  /** Keys of the queue `jobs`. */
  queue?: object;
  /** Default: 200 to everything. */
  behaviour?: Behaviour;
  /** Default: the handler is the service `default`. */
  server?(handler: Handler): TestOptions;
}

/** A server with the push queue `jobs`, and a handler. Each step returns once nothing more can happen by itself. */
export interface PushRig {
  readonly server: TestServer;
  readonly handler: Handler;
  /** Waits until the only requests in flight are those that the handler holds. */
  quiet(): Promise<void>;
  advance(ms: number): Promise<void>;
  /** Gives the task's name. */
  enqueue(task?: Spec, queue?: string): Promise<string>;
  enqueueMany(count: number, queue?: string): Promise<void>;
  /** Enqueues a task that must go out at once, and gives its request. */
  deliver(task?: Spec, queue?: string): Promise<Delivery>;
  /** "OK", or the reason that the task was refused for. */
  verdictOn(task: Spec): Promise<string>;
  task(name: string): Promise<Task>;
  isStored(name: string): Promise<boolean>;
  /** Checks that the next request goes out after exactly this long, and gives it. */
  expectSentAfter(ms: number): Promise<Delivery>;
}

export async function startPush(options: PushOptions = {}): Promise<PushRig> {
  const handler = await startHandler(options.behaviour);
  const server = await startTestServer({
    queues: pushQueues({ [QUEUE]: options.queue ?? {} }),
    services: { default: handler.url },
    ...options.server?.(handler),
  });

  const isQuiet = () => server.load().pushRequests === handler.held();

  const rig: PushRig = {
    server,
    handler,
    async quiet() {
      // An outcome, once stored, may free the way for another request.
      do {
        await expect.poll(isQuiet, { message: "a request neither ended nor is held" }).toBe(true);
        await nextTurn();
        await server.settled();
      } while (!isQuiet());
    },
    async advance(ms) {
      await rig.quiet();
      await server.advance(ms);
      await rig.quiet();
    },
    async enqueue(task = {}, queue = QUEUE) {
      const { name } = await server.tasks.enqueueTask({ queue, task });
      await rig.quiet();
      return name;
    },
    async enqueueMany(count, queue = QUEUE) {
      await server.tasks.enqueueTasks({ requests: Array.from({ length: count }, () => ({ queue })), atomic: true });
      await rig.quiet();
    },
    async deliver(task, queue) {
      const name = await rig.enqueue(task, queue);
      expect(handler.names().at(-1)).toBe(name);
      return handler.nth(handler.deliveries.length);
    },
    verdictOn: (task) => verdict(server.tasks.enqueueTask({ queue: QUEUE, task })),
    task: async (name) => (await server.tasks.getTask({ queue: QUEUE, name })).task as Task,
    isStored: async (name) => (await verdict(rig.task(name))) !== "UNKNOWN_TASK",
    async expectSentAfter(ms) {
      await rig.quiet();
      const sent = handler.deliveries.length;
      await rig.advance(ms - 1);
      expect(handler.deliveries.length, `requests 1 ms before ${ms} ms`).toBe(sent);
      await rig.advance(1);
      expect(handler.deliveries.length, `requests after ${ms} ms`).toBe(sent + 1);
      return handler.nth(sent + 1);
    },
  };
  return rig;
}
