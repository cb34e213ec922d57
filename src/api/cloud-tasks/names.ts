import { isQueueName, QUEUE_NAME_RULE } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { isTaskName, TASK_NAME_RULE } from "../../core/tasks/task-name.js";
import { quote } from "../../core/text.js";

// Every project and location has the same queues. Those parts of a resource name are only repeated in responses.

const RESOURCE =
  /^(projects\/[\w.:-]{1,100}\/locations\/[\w-]{1,100})(?:\/queues\/([^/]{1,1000})(?:\/tasks\/([^/]{1,1000}))?)?$/;
const LOCATION_FORM = "projects/PROJECT/locations/LOCATION";
const QUEUE_FORM = `${LOCATION_FORM}/queues/QUEUE`;

export interface QueuePath {
  readonly location: string;
  readonly queue: string;
}

interface TaskPath extends QueuePath {
  readonly name: string;
}

export function readLocation(field: string, resource: string): string {
  const [, location, queue] = RESOURCE.exec(resource) ?? [];
  if (location === undefined || queue !== undefined) throw malformed(field, resource, LOCATION_FORM);
  return location;
}

export function readQueuePath(field: string, resource: string): QueuePath {
  const [, location, queue = "", task] = RESOURCE.exec(resource) ?? [];
  if (location === undefined || !isQueueName(queue) || task !== undefined) {
    throw malformed(field, resource, `${QUEUE_FORM}, where QUEUE is ${QUEUE_NAME_RULE}`);
  }
  return { location, queue };
}

export function readTaskPath(field: string, resource: string): TaskPath {
  const [, location, queue = "", name = ""] = RESOURCE.exec(resource) ?? [];
  if (location === undefined || !isQueueName(queue) || !isTaskName(name)) {
    const parts = `QUEUE is ${QUEUE_NAME_RULE} and TASK is ${TASK_NAME_RULE}`;
    throw malformed(field, resource, `${QUEUE_FORM}/tasks/TASK, where ${parts}`);
  }
  return { location, queue, name };
}

export function checkUnder(parent: string, field: string, resource: string): void {
  if (!resource.startsWith(`${parent}/`)) {
    throw invalidRequest(`${field} ${quote(resource)} must be under parent ${quote(parent)}`);
  }
}

export function queueResource({ location, queue }: QueuePath): string {
  return `${location}/queues/${queue}`;
}

export function taskResource(path: QueuePath, name: string): string {
  return `${queueResource(path)}/tasks/${name}`;
}

function malformed(field: string, resource: string, form: string): Error {
  return invalidRequest(`${field} ${quote(resource)} must be ${form}`);
}
