import type { Background, Loop } from "../core/background.js";
import type { Clock } from "../core/clock.js";
import { messageOf } from "../core/errors.js";
import { MIB } from "../core/limits.js";
import type { Log } from "../core/log.js";
import { checkMode, type Queue } from "../core/queue.js";
import type { PushRequest, TaskSummary } from "../core/task.js";
import type { Context } from "../engine/context.js";
import { type Capacity, claimDueTasks, claimTask } from "../engine/dispatching.js";
import type { QueuedTask } from "../engine/enqueue.js";
import { retryFailedTasks } from "../engine/failed-tasks.js";
import { getQueue, getTask, listQueues } from "../engine/inspect.js";
import type { TaskKey } from "../engine/lookup.js";
import { type Flight, Flights } from "./flights.js";
import { attemptHeaders } from "./headers.js";
import { progressAfter } from "./outcome.js";
import type { Destination, Router } from "./routing.js";
import { Sender } from "./sender.js";

/** The task bytes that requests may hold in memory. A queue with nothing in flight may always send one task. */
const IN_FLIGHT_BYTES = { queue: 32 * MIB, server: 96 * MIB } as const;

/** One queue's share of the dispatcher. Each runs by itself, so a slow handler holds up no other queue. */
interface Lane {
  readonly loop: Loop;
  readonly sending: Set<number>;
  bytes: number;
  /** The obstacle that was last logged. */
  obstacle?: string;
}

export interface DispatcherParts {
  readonly context: Context;
  readonly route: Router;
  readonly clock: Clock;
  readonly background: Background;
  readonly log: Log;
}

/** Delivers push tasks. It is a lease holder like any worker, so its death is only leases that run out. */
export class Dispatcher {
  readonly #parts: DispatcherParts;
  readonly #sender: Sender;
  readonly #flights: Flights;
  readonly #lanes = new Map<string, Lane>();
  #bytes = 0;
  #stopping = false;

  constructor(parts: DispatcherParts) {
    this.#parts = parts;
    this.#sender = new Sender(parts.clock);
    this.#flights = new Flights(parts.context, parts.background, (flight) => this.#land(flight));
  }

  /** The requests whose outcome is not yet stored. */
  get requests(): number {
    return this.#flights.size;
  }

  async start(): Promise<void> {
    const { context } = this.#parts;
    context.store.onHint(({ queue, mode, inMs }) => {
      if (mode === "push") this.#wake(queue, inMs);
    });
    for (const { queue } of await listQueues(context)) {
      if (queue.settings.mode === "push" && queue.counts.tasks > 0) this.#wake(queue.name, 0);
    }
  }

  /** Sends a task now, unless it is being sent already. */
  async run(key: TaskKey): Promise<void> {
    const { context } = this.#parts;
    checkMode((await getQueue(context, key.queue)).queue, "push", "RunTask");
    if ((await getTask(context, key)).task.stage === "failed") await retryFailedTasks(context, key.queue, [key.name]);
    const lane = this.#laneOf(key.queue);
    const claimed = await claimTask(context, key, this.#capacityOf(lane));
    if (claimed !== undefined) this.#send(lane, claimed);
  }

  /** Why a task has nowhere to go, if that is so. */
  obstacle(queue: Queue, { request }: TaskSummary): string | undefined {
    const route = request === null ? undefined : this.#parts.route(queue, request);
    return route !== undefined && "obstacle" in route ? route.obstacle : undefined;
  }

  async stop(graceMs: number): Promise<void> {
    this.#stopping = true;
    await Promise.all([...this.#lanes.values()].map((lane) => lane.loop.stop()));
    try {
      await this.#flights.stop(graceMs);
    } catch (error) {
      this.#parts.log.warn({ cause: messageOf(error) }, "some push tasks will be sent again when their leases run out");
    }
    await this.#sender.close();
  }

  #wake(queue: string, inMs: number): void {
    if (!this.#stopping) this.#laneOf(queue).loop.wake(inMs);
  }

  #laneOf(queue: string): Lane {
    const known = this.#lanes.get(queue);
    if (known !== undefined) return known;
    const loop = this.#parts.background.loop(`dispatching from ${queue}`, () => this.#dispatch(queue, lane));
    const lane: Lane = { loop, sending: new Set(), bytes: 0 };
    this.#lanes.set(queue, lane);
    return lane;
  }

  #capacityOf(lane: Lane): Capacity {
    return {
      sending: lane.sending,
      maxBytes: Math.min(IN_FLIGHT_BYTES.queue - lane.bytes, IN_FLIGHT_BYTES.server - this.#bytes, 4 * MIB),
      obstacle: (queue, task) => {
        const obstacle = this.obstacle(queue, task);
        if (obstacle !== undefined && lane.obstacle === undefined) {
          lane.obstacle = obstacle;
          this.#parts.log.warn({ queue: queue.name }, `tasks are waiting: ${obstacle}`);
        }
        return obstacle;
      },
    };
  }

  async #dispatch(queue: string, lane: Lane): Promise<number | undefined> {
    const capacity = this.#capacityOf(lane);
    if (capacity.maxBytes <= 0 && lane.sending.size > 0) return undefined;
    const { tasks, againInMs } = await claimDueTasks(this.#parts.context, queue, capacity);
    for (const claimed of tasks) this.#send(lane, claimed);
    return againInMs;
  }

  #send(lane: Lane, claimed: QueuedTask): void {
    const { clock, log, route } = this.#parts;
    const { queue, task } = claimed;
    const flight = this.#flights.begin(claimed);
    lane.sending.add(task.id);
    lane.bytes += task.size;
    this.#bytes += task.size;

    // The claim took only push tasks that have a route.
    const request = task.request as PushRequest;
    const destination = route(queue, request) as Destination;
    const { method, deadlineMs } = request;
    const headers = attemptHeaders(queue.name, task, request);
    const startedAt = clock.now();
    this.#sender.send({ destination, method, headers, body: task.payload, deadlineMs }, (reply) => {
      const progress = progressAfter(reply, startedAt, clock.now());
      if (progress.kind === "failed" && flight.progress.kind === "running") {
        const cause = "cause" in reply ? progress.outcome : `HTTP ${reply.status}`;
        log.warn({ queue: flight.queue, task: flight.name, cause }, "a push request failed");
      }
      this.#flights.end(flight, progress);
    });
  }

  #land({ queue, id, size }: Flight): void {
    const lane = this.#laneOf(queue);
    lane.sending.delete(id);
    lane.bytes -= size;
    this.#bytes -= size;
    this.#wake(queue, 0);
  }
}
