import { create } from "@bufbuild/protobuf";
import * as pb from "../../../gen/leasehold/v1/workflow_service_pb.js";
import * as is from "../arguments.js";
import { clientError } from "../error.js";
import { checkedSpecMessage, type SpecDefaults, sizeBound, TASK_SPEC } from "../task-spec.js";
import { BATCH_LIMIT } from "../transport/batcher.js";
import { PROXIED_STREAM_BYTES } from "../transport/stream.js";
import type { OnFinishSpec, WorkflowTaskSpec } from "../types.js";

// Checks the tasks that are to join a workflow, and divides them among calls. The server sees one call at a time, so it
// would find a mistake in the graph only when the tasks of the earlier calls were running.

const MOST_TASKS = 1_000_000;
const MOST_AFTER_ENTRIES = 10_000;

const KEY = /^[A-Za-z0-9_-]{1,500}$/;

const { dedupKey, onDuplicate, ...TASK_FIELDS } = TASK_SPEC;
const ON_FINISH: is.Shape<OnFinishSpec> = { queue: is.text, ...TASK_FIELDS };
const onFinishSpec = is.shaped(ON_FINISH);
const workflowTaskSpec = is.shaped<WorkflowTaskSpec>({
  key: is.text,
  after: is.listOf(is.text),
  always: is.flag,
  ...ON_FINISH,
});

/** A new workflow has no other tasks that an `after` could name. */
export function checkedTasks(
  tasks: readonly WorkflowTaskSpec[],
  defaults: SpecDefaults,
  { isNew }: { readonly isNew: boolean },
): pb.WorkflowTask[] {
  is.array(tasks, "tasks");
  if (tasks.length > MOST_TASKS) {
    throw clientError("TOO_MANY_TASKS", `there are ${tasks.length} tasks; the limit is ${MOST_TASKS} for a workflow`);
  }
  const messages = Array.from(tasks, (task, index) => taskMessage(task, `tasks[${index}]`, defaults));
  checkGraph(messages, isNew);
  return messages;
}

export function onFinishMessage(spec: OnFinishSpec, defaults: SpecDefaults): pb.OnFinish {
  onFinishSpec(spec, "onFinish");
  return create(pb.OnFinishSchema, { queue: spec.queue, task: checkedSpecMessage(spec, "onFinish", defaults) });
}

function taskMessage(spec: WorkflowTaskSpec, name: string, defaults: SpecDefaults): pb.WorkflowTask {
  workflowTaskSpec(spec, name);
  const { key, queue, after, always } = spec;
  is.text(key, `${name}.key`);
  if (!KEY.test(key)) {
    throw clientError("INVALID_TASK_NAME", `${name}.key must be 1 to 500 letters, digits, hyphens or underscores`);
  }
  const task = checkedSpecMessage(spec, name, defaults);
  return create(pb.WorkflowTaskSchema, { key, queue, task, after: after && [...after], always });
}

function checkGraph(tasks: readonly pb.WorkflowTask[], isNew: boolean): void {
  const places = new Map<string, number>();
  const refuse = (index: number, cause: string): never => {
    throw clientError("INVALID_REQUEST", `tasks[${index}] (key "${tasks[index]?.key}"): ${cause}`);
  };
  for (const [index, { key }] of tasks.entries()) {
    if (places.has(key)) refuse(index, `tasks[${places.get(key)}] has the same key`);
    places.set(key, index);
  }
  for (const [index, { after }] of tasks.entries()) {
    if (after.length > MOST_AFTER_ENTRIES) {
      refuse(index, `after has ${after.length} keys; the limit is ${MOST_AFTER_ENTRIES}, so use onFinish to join more`);
    }
    for (const key of after) {
      const place = places.get(key);
      if (place === undefined ? !isNew && KEY.test(key) : place < index) continue;
      refuse(index, `after names ${JSON.stringify(key.slice(0, 500))}, which is not the key of an earlier task`);
    }
  }
}

/**
 * Returns the tasks of each call, for at least one call. The first call also carries `onFinish`. A task that is too
 * large to share a call goes alone.
 */
export function divide(tasks: readonly pb.WorkflowTask[], onFinish?: pb.OnFinish): pb.WorkflowTask[][] {
  let call = { tasks: [] as pb.WorkflowTask[], afterEntries: 0, bytes: onFinish?.task ? sizeBound(onFinish.task) : 0 };
  const calls = [call.tasks];
  for (const each of tasks) {
    const { key, queue, task, after } = each;
    const afterBytes = after.reduce((sum, { length }) => sum + length + 3, 0);
    const bytes = key.length + 3 * queue.length + afterBytes + (task ? sizeBound(task) : 0);
    const fits =
      call.tasks.length < BATCH_LIMIT.items &&
      call.afterEntries + after.length <= MOST_AFTER_ENTRIES &&
      call.bytes + bytes <= PROXIED_STREAM_BYTES;
    if (!fits && call.tasks.length > 0) {
      call = { tasks: [], afterEntries: 0, bytes: 0 };
      calls.push(call.tasks);
    }
    call.tasks.push(each);
    call.afterEntries += after.length;
    call.bytes += bytes;
  }
  return calls;
}
