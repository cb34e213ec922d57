import type { Task_View } from "../../../gen-google/google/cloud/tasks/v2/task_pb.js";
import { only } from "../../core/errors.js";
import { isLive, type Task } from "../../core/tasks/task.js";
import type { Context } from "../../engine/context.js";
import { deleteTasks } from "../../engine/tasks/delete-tasks.js";
import { getTask, type TaskReport } from "../../engine/tasks/inspect.js";
import { listTasks } from "../../engine/tasks/list-tasks.js";
import { type TaskKey, unknownTask } from "../../engine/transaction/lookup.js";
import type { Call } from "../service.js";
import { type CloudTasksParts, createTasks } from "./create-tasks.js";
import { readQueuePath, readTaskPath } from "./names.js";
import { type PageRequest, readPageSize } from "./queue-pages.js";
import type { GivenTask } from "./task-spec.js";
import { readViewOptions, type TaskView, taskView } from "./task-view.js";

/** Converts between one API version's Task message and the form that all versions share. */
export interface TaskDialect<Given, TaskMessage> {
  /** The name of the field that holds an App Engine task's path, for use in error messages. */
  readonly pathField: string;
  read(task: Given): GivenTask;
  write(view: TaskView): TaskMessage;
}

interface Viewed {
  readonly responseView: Task_View;
}

interface TaskCalls<Given, TaskMessage> {
  listTasks(
    request: PageRequest & Viewed & { parent: string },
  ): Promise<{ tasks: TaskMessage[]; nextPageToken: string }>;
  getTask(request: Viewed & { name: string }): Promise<TaskMessage>;
  createTask(request: Viewed & { parent: string; task?: Given }, call: Call): Promise<TaskMessage>;
  deleteTask(request: { name: string }): Promise<Record<string, never>>;
  runTask(request: Viewed & { name: string }): Promise<TaskMessage>;
}

export function taskCalls<Given, TaskMessage>(
  parts: CloudTasksParts,
  { pathField, read, write }: TaskDialect<Given, TaskMessage>,
): TaskCalls<Given, TaskMessage> {
  const { context, dispatcher } = parts;
  const { appHostname } = context;
  return {
    async listTasks({ parent, responseView, pageSize, pageToken }) {
      const viewOptions = readViewOptions(readQueuePath("parent", parent), responseView, appHostname);
      const { tasks, nextPageToken } = await listTasks(context, {
        queue: viewOptions.path.queue,
        state: "live",
        tag: "",
        pageSize: readPageSize(pageSize),
        pageToken,
        payloads: viewOptions.isFull ? "whole" : undefined,
      });
      return { tasks: tasks.map((report) => write(taskView(report, viewOptions))), nextPageToken };
    },

    async getTask({ name, responseView }) {
      const path = readTaskPath("name", name);
      const viewOptions = readViewOptions(path, responseView, appHostname);
      return write(taskView(await getLiveTask(context, path), viewOptions));
    },

    async createTask({ parent, task, responseView }, call) {
      const request = { task: task && read(task), responseView };
      return write(only(await createTasks(parts, readQueuePath("parent", parent), [request], { pathField, call })));
    },

    async deleteTask({ name }) {
      only(await deleteTasks(context, [{ ...readTaskPath("name", name), token: undefined, ignoresFailed: true }]));
      return {};
    },

    async runTask({ name, responseView }) {
      const path = readTaskPath("name", name);
      const viewOptions = readViewOptions(path, responseView, appHostname);
      // The task is read before it is sent, because a successful delivery may delete it at any moment.
      const { queue, task } = await getLiveTask(context, path);
      await dispatcher.runTask(path);
      return write(taskView({ queue, task: { ...task, stage: "leased" } }, viewOptions));
    },
  };
}

/**
 * Returns the task. One that has ended is reported as unknown, because Cloud Tasks keeps no such task.
 */
export async function getLiveTask(context: Context, key: TaskKey): Promise<TaskReport<Task>> {
  const report = await getTask(context, key);
  if (!isLive(report.task)) throw unknownTask(key);
  return report;
}
