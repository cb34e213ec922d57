import type { JSX } from "preact";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import type { SummarizeTasksResponse } from "../../../gen/leasehold/v1/task_service_pb.js";
import { LIMITS } from "../../core/limits.js";
import { counted, number } from "../../core/text.js";
import { call, tasks } from "../api.js";
import { Action, AskingAction } from "../parts/action.js";
import { DelayField, delayIn, type Question } from "../parts/dialog.js";
import { deleteTasks, rescheduleTasks, retryTasks } from "../task-changes.js";
import { countOf, describeTasks, isWaiting, STATES, type TaskFilter } from "../task-filter.js";

/** The server has bulk calls only for failed tasks. The page lists any others itself, and stops at this many. */
const MAX_LISTED = 10_000;

const NOTHING_MATCHES = "No task matches the filter any more.";
const LATER_FAILURES = "Any that fail before you confirm are included.";

/** A bulk call on a million tasks can take minutes. */
const NO_DEADLINE = { hasDeadline: false };

/** The actions that apply to all the tasks that a filter shows, on every page. */
export function FilterActions({
  filter,
  summary,
}: {
  filter: TaskFilter;
  summary: SummarizeTasksResponse;
}): JSX.Element {
  const { state, tag } = filter;
  const showsFailed = (state === "All" || state === "Failed") && countOf(summary, "Failed").tasks > 0;
  const showsWaiting = state === "Due" || state === "Scheduled";
  // With no filter at all, deleting everything is the queue's Purge action.
  const isFiltered = state !== "All" || tag !== "";
  const askToDelete = state === "Failed" ? askToDeleteFailed : askToDeleteListed;
  return (
    <>
      {showsFailed && <AskingAction label="Retry failed" ask={() => askToRetryFailed(filter)} />}
      {showsWaiting && <AskingAction label="Reschedule all" ask={() => askToRescheduleListed(filter)} />}
      {isFiltered && <AskingAction label="Delete all" destructive ask={() => askToDelete(filter)} />}
    </>
  );
}

/** In a bulk call an empty tag would select the untagged tasks, so a filter with no tag must leave the field out. */
function bulkRequest({ queue, tag }: TaskFilter): { queue: string; tag: string | undefined } {
  return { queue, tag: tag === "" ? undefined : tag };
}

/** Counts the failed tasks again, because the number on the tab can be seconds old. */
async function describeFailed(filter: TaskFilter): Promise<string> {
  const count = countOf(await call(tasks.summarizeTasks, { queue: filter.queue, tag: filter.tag }), "Failed");
  if (count.tasks === 0n) throw new Error(NOTHING_MATCHES);
  return describeTasks({ ...filter, state: "Failed" }, count);
}

async function askToRetryFailed(filter: TaskFilter): Promise<Question> {
  return {
    title: `Retry ${await describeFailed(filter)}?`,
    consequence: `They become due now, with their attempts and errors cleared. ${LATER_FAILURES}`,
    async run() {
      const { retried } = await call(tasks.retryFailedTasks, bulkRequest(filter), NO_DEADLINE);
      return `Retried ${counted(retried, "task")}.`;
    },
  };
}

async function askToDeleteFailed(filter: TaskFilter): Promise<Question> {
  return {
    title: `Delete ${await describeFailed(filter)}?`,
    consequence: `This removes them and their payloads for good. ${LATER_FAILURES}`,
    async run() {
      const { deleted } = await call(tasks.deleteFailedTasks, bulkRequest(filter), NO_DEADLINE);
      return `Deleted ${counted(deleted, "task")}.`;
    },
  };
}

async function askToDeleteListed(filter: TaskFilter): Promise<Question> {
  const { names, description } = await listAll(filter);
  return {
    title: `Delete ${description}?`,
    consequence: "This removes them and their payloads for good, even those that are being worked on.",
    run: () => deleteTasks(filter.queue, names),
  };
}

async function askToRescheduleListed(filter: TaskFilter): Promise<Question> {
  const { names, description, retrying } = await listAll(filter);
  const untried = names.length - retrying;
  return {
    title: `Reschedule ${description}?`,
    consequence: `Waiting for a retry: ${number(retrying)}. Waiting for a first attempt: ${number(untried)}.`,
    fields: <DelayField />,
    run: (form) => rescheduleTasks(filter.queue, names, delayIn(form)),
  };
}

/** Lists the filter's tasks before the question is asked, so that the action applies to exactly the ones it counted. */
async function listAll(filter: TaskFilter): Promise<{ names: string[]; description: string; retrying: number }> {
  const { queue, state, tag } = filter;
  // A task that changes state between two pages can be listed twice.
  const found = new Map<string, Task>();
  let pageToken = "";
  do {
    const pageSize = Math.min(LIMITS.batchItems, MAX_LISTED - found.size);
    const page = await call(tasks.listTasks, { queue, state: STATES[state], tag, pageSize, pageToken });
    for (const task of page.tasks) found.set(task.name, task);
    pageToken = page.nextPageToken;
  } while (pageToken !== "" && found.size < MAX_LISTED);
  if (found.size === 0) throw new Error(NOTHING_MATCHES);
  const listed = describeTasks(filter, { tasks: BigInt(found.size), capped: false });
  return {
    names: [...found.keys()],
    description: pageToken === "" ? listed : `the first ${listed}`,
    retrying: [...found.values()].filter(({ lastAttempt }) => lastAttempt).length,
  };
}

interface SelectionProps {
  readonly queue: string;
  readonly selected: readonly Task[];
  onDone(): void;
}

/** The actions on the selected rows. Each button says how many of them it applies to. */
export function SelectionActions({ queue, selected, onDone }: SelectionProps): JSX.Element {
  const all = namesOf(selected);
  const failed = namesOf(selected.filter(({ state }) => state === TaskState.FAILED));
  const waiting = namesOf(selected.filter(isWaiting));

  function finish(message: string): string {
    onDone();
    return message;
  }

  const askToReschedule = (): Question => ({
    title: `Reschedule ${counted(waiting.length, "task")}?`,
    fields: <DelayField />,
    run: (form) => rescheduleTasks(queue, waiting, delayIn(form)).then(finish),
  });

  const askToDelete = (): Question => ({
    title: `Delete ${counted(all.length, "task")}?`,
    consequence: "This removes the selected tasks and their payloads for good.",
    run: () => deleteTasks(queue, all).then(finish),
  });

  return (
    <>
      {failed.length > 0 && (
        <Action label={`Retry ${failed.length}`} run={() => retryTasks(queue, failed).then(finish)} />
      )}
      {waiting.length > 0 && <AskingAction label={`Reschedule ${waiting.length}`} ask={askToReschedule} />}
      <AskingAction label={`Delete ${all.length}`} destructive ask={askToDelete} />
    </>
  );
}

function namesOf(tasks: readonly Task[]): string[] {
  return tasks.map(({ name }) => name);
}
