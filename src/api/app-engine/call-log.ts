import type { ServiceError } from "../../core/errors.js";
import type { Clock } from "../../core/runtime/clock.js";
import { LimitedLog, type Log } from "../../core/runtime/log.js";
import { shortened } from "../error-info.js";

/** App Engine has far fewer services than this. The limit bounds memory, because a caller can send any name. */
const MOST_SERVICES = 100;

const QUOTATION = /"(?:[^"\\]|\\.)*"/;

/** Logs the failures that an SDK hides from its app, or that the protocol has no room to explain. */
export class CallLog {
  readonly #log: Log;
  readonly #refusedTasks: LimitedLog;
  readonly #loggedServices = new Set<string>();

  constructor(log: Log, clock: Clock) {
    this.#log = log;
    this.#refusedTasks = new LimitedLog(log, clock, {
      each: "a task from an App Engine SDK was refused",
      summary: "more tasks from App Engine SDKs were refused",
    });
  }

  /** Logs the first call to each service that is not served. A memcache call, for one, just looks like a miss. */
  unservedCall(serviceName: string, method: string): void {
    const service = shortened(serviceName);
    if (this.#loggedServices.has(service) || this.#loggedServices.size >= MOST_SERVICES) return;
    this.#loggedServices.add(service);
    this.#log.warn({ service, method: shortened(method) }, "an app called an App Engine service that is not served");
  }

  /** Logs why a task of a batch was refused, because its result is only a number. */
  refusedTask(queue: string, { reason, detail }: ServiceError): void {
    // Apps reuse names on purpose, so that a task is added only once.
    if (reason === "TASK_ALREADY_EXISTS" || reason === "TOMBSTONED_TASK") return;
    // The first quotation in a detail is the value that was refused, which may be a header's value or a secret URL.
    const cause = detail.replace(QUOTATION, '"..."');
    // All queues share one limit, because the queue's name may be any text.
    this.#refusedTasks.warn(undefined, { queue: shortened(queue), reason, cause });
  }

  flush(): void {
    this.#refusedTasks.flush();
  }
}
