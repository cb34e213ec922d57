import type { Policy } from "../core/limits.js";
import type { AddressRules } from "../core/push/push-request.js";
import type { UrlGuard } from "../core/push/url-guard.js";
import type { Clock } from "../core/runtime/clock.js";
import type { Store } from "../store/store.js";
import type { FailureLog } from "./failure-log.js";
import { LeaseExpiry } from "./maintenance/expiry.js";
import { Metrics } from "./metrics.js";
import type { SendRights } from "./queues/send-rights.js";
import { createPutBatcher, type PutBatcher } from "./schedules/put.js";
import { Scheduler } from "./schedules/scheduler.js";
import { createDeleteBatcher, type DeleteBatcher } from "./tasks/delete-tasks.js";
import { createEnqueueBatcher, type EnqueueBatcher } from "./tasks/enqueue.js";
import { WorkflowStepper } from "./workflows/stepper.js";

interface ContextOptions extends AddressRules {
  readonly urlGuard: UrlGuard;
  readonly store: Store;
  readonly clock: Clock;
  readonly policy: Policy;
  readonly failureLog: FailureLog;
  readonly sendRights: SendRights;
}

/** The dependencies and the shared state of the engine's operations. Each server has one context. */
export interface Context extends ContextOptions {
  readonly metrics: Metrics;
  readonly enqueues: EnqueueBatcher;
  readonly deletes: DeleteBatcher;
  readonly expiry: LeaseExpiry;
  readonly workflows: WorkflowStepper;
  readonly schedulePuts: PutBatcher;
  readonly scheduler: Scheduler;
}

export function createContext(options: ContextOptions): Context {
  const shared = { ...options, metrics: new Metrics() };
  const parts = { ...shared, workflows: new WorkflowStepper(shared) };
  return {
    ...parts,
    enqueues: createEnqueueBatcher(parts),
    deletes: createDeleteBatcher(parts),
    expiry: new LeaseExpiry(parts),
    schedulePuts: createPutBatcher(parts),
    scheduler: new Scheduler(parts),
  };
}
