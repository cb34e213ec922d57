import type { JSX } from "preact";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import type { SummarizeTasksResponse } from "../../../gen/leasehold/v1/task_service_pb.js";
import { LIMITS } from "../../core/limits.js";
import { counted, number } from "../../core/text.js";
import { call, tasks } from "../api.js";
import { Action, AskingAction } from "../parts/action.js";
import { DelayField, delayIn, type Question } from "../parts/dialog.js";
import { deleteTasks, rescheduleTasks, retryTasks } from "../task-changes.js";
import {
  canCancel,
  countOf,
  describeTasks,
  FINISHED_TABS,
  isWaiting,
  STATES,
  type TaskFilter,
} from "../task-filter.js";

/** The server has bulk calls only for failed tasks and for a whole tag. The page lists any others itself, and stops at this many. */
const MAX_LISTED = 10_000;

const NOTHING_MATCHES = "No task matches the filter any more.";
const ONLY_ON_FINISH = "These are on_finish tasks, which cannot be cancelled until their workflows have finished.";
const LATER_FAILURES = "Any that fail before you confirm are included.";
const CANCELLING = "They will not run again, and any that are being worked on are told to stop.";
const CANCELLING_LISTED = `${CANCELLING} Any that fail before you confirm are deleted.`;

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
  // With no filter at all, ending everything is the queue's Purge action.
  const showsLive =
    state === "All"
      ? tag !== "" && countOf(summary, "Live").tasks > 0
      : state !== "Failed" && !FINISHED_TABS.includes(state);
  const askToCancel = state === "All" ? askToCancelTag : askToCancelListed;
  return (
    <>
      {showsFailed && <AskingAction label="Retry failed" ask={() => askToRetryFailed(filter)} />}
      {showsWaiting && <AskingAction label="Reschedule all" ask={() => askToRescheduleListed(filter)} />}
      {showsLive && <AskingAction label="Cancel all" destructive ask={() => askToCancel(filter)} />}
      {state === "Failed" && <AskingAction label="Delete all" destructive ask={() => askToDeleteFailed(filter)} />}
    </>
  );
}

/** In a bulk call an empty tag would select the untagged tasks, so a filter with no tag must leave the field out. */
function bulkRequest({ queue, tag }: TaskFilter): { queue: string; tag: string | undefined } {
  return { queue, tag: tag === "" ? undefined : tag };
}

/** Counts the tasks again, because the number on the tab can be seconds old. */
async function describeAfresh(filter: TaskFilter, kind: "Failed" | "Live"): Promise<string> {
  const count = countOf(await call(tasks.summarizeTasks, { queue: filter.queue, tag: filter.tag }), kind);
  if (count.tasks === 0n) throw new Error(NOTHING_MATCHES);
  return describeTasks({ ...filter, state: kind === "Live" ? "All" : kind }, count);
}

async function askToRetryFailed(filter: TaskFilter): Promise<Question> {
  return {
    title: `Retry ${await describeAfresh(filter, "Failed")}?`,
    consequence: `They become due now, with their attempts and errors cleared. ${LATER_FAILURES}`,
    async run() {
      const { retried } = await call(tasks.retryFailedTasks, bulkRequest(filter), NO_DEADLINE);
      return `Retried ${counted(retried, "task")}.`;
    },
  };
}

async function askToDeleteFailed(filter: TaskFilter): Promise<Question> {
  return {
    title: `Delete ${await describeAfresh(filter, "Failed")}?`,
    consequence: `This removes them and their payloads for good. ${LATER_FAILURES}`,
    async run() {
      const { deleted } = await call(tasks.deleteFailedTasks, bulkRequest(filter), NO_DEADLINE);
      return `Deleted ${counted(deleted, "task")}.`;
    },
  };
}

async function askToCancelTag(filter: TaskFilter): Promise<Question> {
  return tagCancellation(filter.queue, filter.tag, await describeAfresh(filter, "Live"));
}

/** Asks whether to cancel all the live tasks of a tag. An empty tag stands for the untagged tasks. */
export function tagCancellation(queue: string, tag: string, description: string): Question {
  return {
    title: `Cancel ${description}?`,
    consequence: `${CANCELLING} Any that are added before you confirm are included. Failed tasks stay as they are, and so does a blocked on_finish.`,
    async run() {
      const { cancelled } = await call(tasks.cancelTasks, { queue, tag }, NO_DEADLINE);
      return `Cancelled ${counted(cancelled, "task")}.`;
    },
  };
}

async function askToCancelListed(filter: TaskFilter): Promise<Question> {
  const { names, description } = await listAll(filter);
  return {
    title: `Cancel ${description}?`,
    consequence: CANCELLING_LISTED,
    run: () => deleteTasks(filter.queue, names, "Cancelled"),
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
  let hasOnFinish = false;
  let pageToken = "";
  do {
    const pageSize = Math.min(LIMITS.batchItems, MAX_LISTED - found.size);
    const page = await call(tasks.listTasks, { queue, state: STATES[state], tag, pageSize, pageToken });
    for (const task of page.tasks) {
      if (canCancel(task)) found.set(task.name, task);
      else hasOnFinish = true;
    }
    pageToken = page.nextPageToken;
  } while (pageToken !== "" && found.size < MAX_LISTED);
  if (found.size === 0) throw new Error(hasOnFinish ? ONLY_ON_FINISH : NOTHING_MATCHES);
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
  const live = namesOf(selected.filter(canCancel));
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

  const askToCancel = (): Question => ({
    title: `Cancel ${counted(live.length, "task")}?`,
    consequence: CANCELLING_LISTED,
    run: () => deleteTasks(queue, live, "Cancelled").then(finish),
  });

  const askToDelete = (): Question => ({
    title: `Delete ${counted(failed.length, "failed task")}?`,
    consequence: "This removes them and their payloads for good.",
    run: () => deleteTasks(queue, failed, "Deleted").then(finish),
  });

  return (
    <>
      {failed.length > 0 && (
        <Action label={`Retry ${failed.length}`} run={() => retryTasks(queue, failed).then(finish)} />
      )}
      {waiting.length > 0 && <AskingAction label={`Reschedule ${waiting.length}`} ask={askToReschedule} />}
      {live.length > 0 && <AskingAction label={`Cancel ${live.length}`} destructive ask={askToCancel} />}
      {failed.length > 0 && <AskingAction label={`Delete ${failed.length}`} destructive ask={askToDelete} />}
    </>
  );
}

function namesOf(tasks: readonly Task[]): string[] {
  return tasks.map(({ name }) => name);
}
