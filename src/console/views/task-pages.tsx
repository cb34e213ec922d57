import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Queue } from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { Task } from "../../../gen/leasehold/v1/task_pb.js";
import type { ListTasksResponse, SummarizeTasksResponse } from "../../../gen/leasehold/v1/task_service_pb.js";
import { call, hasCode, tasks } from "../api.js";
import { isPush, keeping } from "../format.js";
import { href } from "../page-state.js";
import { Empty, Progress } from "../parts/layout.js";
import { PAGE_SIZE, Pager } from "../parts/pages.js";
import { type Column, Table } from "../parts/table.js";
import { usePoll } from "../poll.js";
import { countOf, describeTasks, FINISHED_TABS, STATES, type TaskFilter } from "../task-filter.js";
import { FilterActions, SelectionActions } from "./bulk-actions.js";
import { taskColumns } from "./task-columns.js";

interface PagesProps {
  readonly filter: TaskFilter;
  readonly queue: Queue;
  /** The counts under the filter's tag, once they have arrived. */
  readonly summary: SummarizeTasksResponse | undefined;
}

/** The selected rows, and the page that they are on. That page stays on show, so no row moves under the pointer. */
interface Selection {
  readonly page: ListTasksResponse;
  readonly tasks: readonly Task[];
}

export function TaskPages({ filter, queue, summary }: PagesProps): JSX.Element {
  const { state, tag } = filter;
  const isFinished = FINISHED_TABS.includes(state);
  const [tokens, setTokens] = useState<readonly string[]>([]);
  const [selection, setSelection] = useState<Selection>();
  const pageToken = tokens.at(-1);
  const request = { queue: queue.name, state: STATES[state], tag, pageSize: PAGE_SIZE, pageToken };
  const polled = usePoll(
    () => call(tasks.listTasks, { ...request, newestFirst: isFinished || state === "Failed", payloadPreviews: true }),
    [pageToken],
  );
  const page = selection?.page ?? polled.data;
  // An "unavailable" error is not shown here, because the enclosing queue view already shows it.
  if (!page) return <Progress of={hasCode(polled.error, "unavailable") ? {} : polled} />;

  // The selected tasks are in the order of the rows, not of the ticks, because an action may depend on their order.
  const selected = page.tasks.filter((task) => selection?.tasks.includes(task));
  const select = (rows: readonly Task[]): void => setSelection(rows.length > 0 ? { page, tasks: rows } : undefined);
  const turnTo = (visited: readonly string[]): void => {
    select([]);
    setTokens(visited);
  };
  const checkbox: Column<Task> = {
    title: "",
    kind: "check",
    cell: (task) => (
      <input
        type="checkbox"
        aria-label={`Select ${task.name}`}
        checked={selected.includes(task)}
        onChange={() => select(selected.includes(task) ? selected.filter((row) => row !== task) : [...selected, task])}
      />
    ),
  };
  const next = page.nextPageToken === pageToken ? "" : page.nextPageToken;
  const isFirst = tokens.length === 0;
  return (
    <>
      {page.tasks.length > 0 && (
        <>
          <div class={selection ? "toolbar selecting" : "toolbar"}>
            {!isFinished && (
              <input
                type="checkbox"
                aria-label="Select this page"
                checked={selected.length === page.tasks.length}
                indeterminate={selected.length > 0 && selected.length < page.tasks.length}
                onChange={() => select(selection ? [] : page.tasks)}
              />
            )}
            {selection && <span>{selected.length} selected. The list is not refreshed meanwhile.</span>}
            {!selection && <span>{summary && describeTasks(filter, countOf(summary, state))}</span>}
            <div class="actions">
              {selection && <SelectionActions queue={queue.name} selected={selected} onDone={() => select([])} />}
              {!selection && summary && <FilterActions filter={filter} summary={summary} />}
            </div>
          </div>
          <Table
            columns={[...(isFinished ? [] : [checkbox]), ...taskColumns(filter, isPush(queue), page.tasks)]}
            rows={page.tasks}
            keyOf={({ name }) => name}
          />
        </>
      )}
      {page.tasks.length === 0 && isFirst && <NoTasks filter={filter} queue={queue} summary={summary} />}
      {page.tasks.length === 0 && !isFirst && <Empty title="No more tasks">Go back to the previous page.</Empty>}
      <Pager tokens={tokens} next={next} onTurn={turnTo} />
    </>
  );
}

function NoTasks({ filter: { state, tag }, queue: { name, keepFinished }, summary }: PagesProps): JSX.Element {
  const finishedTab = FINISHED_TABS.find((tab) => summary && countOf(summary, tab).tasks > 0);
  if (state === "Skipped" && !tag) return <Empty title="No skipped tasks" />;
  if (FINISHED_TABS.includes(state) && !keepFinished && !finishedTab) {
    return (
      <Empty title="This queue does not keep finished tasks">
        To see them here with their results, give it <code>keep_finished: 1d</code> in the queue file, or give a task
        its own <code>keep</code>.
      </Empty>
    );
  }
  if (FINISHED_TABS.includes(state) && keepFinished && !tag) {
    return <Empty title={`No ${state.toLowerCase()} tasks`}>Finished tasks are {keeping(keepFinished)}.</Empty>;
  }
  if (state === "All" && finishedTab) {
    return (
      <Empty title="No task is waiting, leased or failed">
        <a href={href({ queue: name, state: finishedTab, tag })}>Show the {finishedTab.toLowerCase()} tasks</a>.
      </Empty>
    );
  }
  if (state === "All" && !tag) {
    return (
      <Empty title="This queue is empty">
        Add a task here, from your app, or with <code>leasehold tasks add {name}</code>.
      </Empty>
    );
  }
  return (
    <Empty title="No task matches">
      <a href={href({ queue: name })}>Show all tasks</a> of this queue.
    </Empty>
  );
}
