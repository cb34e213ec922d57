import * as pb from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { detailOf, LeaseholdError } from "../error.js";
import { pauseForIo } from "../time.js";
import { REPEATABLE, sharedTimeout } from "../transport/call.js";
import type { EncodedCall, Transport } from "../transport/transport.js";
import type { CallOptions } from "../types.js";

type StoringCall = EncodedCall<{ readonly workflow?: pb.Workflow }>;

/** Sends a list of tasks in one call after another, since each may come after the tasks of those before it. */
export class Upload {
  /** The workflow's name, once a call has succeeded. */
  name: string | undefined;
  /** The number of tasks that are known to be stored. */
  stored = 0;
  #taken = 0;
  readonly #transport: Transport;
  readonly #calls: pb.WorkflowTask[][];
  readonly #timeLeft: () => CallOptions;

  constructor(transport: Transport, calls: pb.WorkflowTask[][], options: CallOptions) {
    this.#transport = transport;
    this.#calls = calls;
    this.#timeLeft = sharedTimeout(options);
  }

  get hasMore(): boolean {
    return this.#calls.length > 0;
  }

  /** Runs the work that sends the list. A client that is closing lets all its calls finish, as it does a single one. */
  asOneCall<T>(work: () => Promise<T>): Promise<T> {
    return this.#calls.length > 1 ? this.#transport.series(work) : work();
  }

  /** Returns the tasks of the next call. */
  take(): pb.WorkflowTask[] {
    const tasks = this.#calls.shift() ?? [];
    this.#taken += tasks.length;
    return tasks;
  }

  encodeAdd(name: string, closesAtEnd = false): StoringCall {
    const tasks = this.take();
    const request = { name, tasks, close: closesAtEnd && !this.hasMore };
    return this.#transport.encode(pb.WorkflowService.method.addWorkflowTasks, request, REPEATABLE);
  }

  /** Sends `first`, which has the tasks that were taken last, and then adds all the rest. */
  async send(first: StoringCall, closesAtEnd = false): Promise<pb.Workflow> {
    for (let call = first; ; ) {
      const [{ name }, sentTasks] = [this, this.#taken];
      // The next call is encoded while the server stores this one. The pause lets this one leave first.
      const [{ workflow }, next] = await Promise.all([
        call(this.#timeLeft()),
        name !== undefined && this.hasMore ? pauseForIo(1).then(() => this.encodeAdd(name, closesAtEnd)) : undefined,
      ]);
      this.name = (workflow as pb.Workflow).name;
      this.stored = sentTasks;
      if (next === undefined && !this.hasMore) return workflow as pb.Workflow;
      call = next ?? this.encodeAdd(this.name, closesAtEnd);
    }
  }

  /** Makes an error name an item as the caller knows it, and say what has become of the earlier calls, if there were any. */
  explain(error: unknown, earlierCalls: string): unknown {
    if (!(error instanceof LeaseholdError)) return error;
    const detail = detailOf(error)
      .replace(/^tasks\[(\d+)]/, (_, index) => `tasks[${this.stored + Number(index)}]`)
      .replace(/^on_finish/, "onFinish");
    return new LeaseholdError(`${error.reason}: ${detail}${this.name === undefined ? "" : `; ${earlierCalls}`}`, error);
  }
}
