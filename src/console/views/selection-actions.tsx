import type { JSX } from "preact";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { counted } from "../../core/text.js";
import { Action, AskingAction } from "../parts/action.js";
import { DelayField, delayIn, type Question } from "../parts/dialog.js";
import { deleteTasks, rescheduleTasks, retryTasks } from "../task-changes.js";
import { isWaiting } from "../task-filter.js";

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
