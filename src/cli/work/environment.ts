import { textOf } from "../../client/results.js";
import { activeTraceContext } from "../../client/tracing.js";
import type { LeasedTask } from "../../client/types.js";
import type { Terminal } from "../terminal.js";

// The environment of a task's command.

type Variables = Terminal["env"];

/** A command works on what others have enqueued, so it gets the worker's rights only if the user says so. */
const CREDENTIALS = ["LEASEHOLD_TOKEN", "LEASEHOLD_CLIENT_CERT", "LEASEHOLD_CLIENT_KEY"];

export function inheritedVariables(env: Variables, passesCredentials: boolean): Variables {
  return Object.fromEntries(Object.entries(env).filter(([name]) => passesCredentials || !CREDENTIALS.includes(name)));
}

/**
 * Returns the same names for every task, so that a task cannot choose one, and none is left to the worker's own
 * environment. A value of `undefined` unsets its variable.
 */
export function taskVariables(task: LeasedTask): Variables {
  const active = activeTraceContext();
  const { traceparent, tracestate, baggage } = active.traceparent === undefined ? task.metadata : active;
  const values = {
    LEASEHOLD_TASK_QUEUE: task.queue,
    LEASEHOLD_TASK_NAME: task.name,
    LEASEHOLD_TASK_TAG: task.tag,
    LEASEHOLD_TASK_NAMESPACE: task.namespace,
    LEASEHOLD_TASK_PRIORITY: String(task.priority),
    LEASEHOLD_TASK_ATTEMPT: String(task.attempt),
    LEASEHOLD_TASK_IS_LAST_ATTEMPT: String(task.isLastAttempt),
    LEASEHOLD_TASK_LEASE_TOKEN: task.leaseToken,
    LEASEHOLD_TASK_METADATA: JSON.stringify(task.metadata),
    LEASEHOLD_TASK_PROGRESS: textOf(task.progressBytes),
    LEASEHOLD_TASK_WORKFLOW: task.workflow?.name ?? "",
    LEASEHOLD_TASK_WORKFLOW_KEY: task.workflowKey,
    TRACEPARENT: traceparent,
    TRACESTATE: tracestate,
    BAGGAGE: baggage,
  };
  // A variable cannot hold a NUL.
  return Object.fromEntries(Object.entries(values).map(([name, value]) => [name, value?.replaceAll("\0", "\ufffd")]));
}
