import type { JSX } from "preact";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import type { Workflow } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { counted, number } from "../../core/text.js";
import { call, hasCode, workflows } from "../api.js";
import { go, href } from "../page-state.js";
import { Choice, Panel, Progress } from "../parts/layout.js";
import { Pages } from "../parts/pages.js";
import { type Column, Table } from "../parts/table.js";
import { TaskBadge, When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { STATE_TABS, STATES, type StateTab } from "../task-filter.js";
import { why } from "../views/task-columns.js";

const LISTED_CAUSES = 5;

/** A task has no name for a caller who is not a user of its queue, or if it has been dropped. */
export function TaskLink({ task: { queue, name, workflowKey } }: { task: Task }): JSX.Element {
  if (!name) return <b title={workflowKey}>{workflowKey}</b>;
  return (
    <a href={href({ queue, task: name })} title={workflowKey}>
      {workflowKey}
    </a>
  );
}

function cause(task: Task): JSX.Element | undefined {
  if (task.name || task.state !== TaskState.FAILED) return why(task);
  return <span class="quiet">Only a user of its queue may read the error.</span>;
}

const COLUMNS: readonly Column<Task>[] = [
  { title: "Key", kind: "name", cell: (task) => <TaskLink task={task} /> },
  { title: "State", cell: (task) => <TaskBadge task={task} /> },
  { title: "Queue", kind: "label", cell: ({ queue }) => queue && <a href={href({ queue })}>{queue}</a> },
  { title: "Attempts", kind: "number", cell: ({ name, attempts }) => name && attempts },
  { title: "Ended", cell: ({ finishedAt }) => <When time={finishedAt} /> },
  { title: "Why", kind: "wide", cell: cause },
];

export function WorkflowTaskTable({ tasks }: { tasks: readonly Task[] }): JSX.Element {
  return <Table columns={COLUMNS} rows={tasks} keyOf={({ workflowKey }) => workflowKey} />;
}

/** Shows the first of the tasks that keep a workflow from completing. They are found in a workflow of any size. */
export function Causes({ workflow, tab }: { workflow: Workflow; tab: "Failed" | "Cancelled" }): JSX.Element {
  const { name } = workflow;
  const count = tab === "Failed" ? workflow.failed : workflow.cancelled;
  const polled = usePoll(() =>
    call(workflows.listWorkflowTasks, { name, state: STATES[tab], pageSize: LISTED_CAUSES }),
  );
  const all = count > LISTED_CAUSES && (
    <a href={href({ workflow: name, state: tab })}>List all {number(count)} below</a>
  );
  return (
    <Panel title={counted(count, `${tab.toLowerCase()} task`)} tools={all}>
      <Progress of={hasCode(polled.error, "unavailable") ? { data: polled.data } : polled} />
      {polled.data && <WorkflowTaskTable tasks={polled.data.tasks} />}
    </Panel>
  );
}

/** Lists all of a workflow's tasks, or those in the state that the URL names. */
export function WorkflowTasks({ workflow, state }: { workflow: Workflow; state: string }): JSX.Element {
  const { name, total, failed, completed, cancelled, skipped } = workflow;
  const chosen = STATE_TABS.find((tab) => tab === state) ?? "All";
  const counts: Partial<Record<StateTab, number>> = {
    All: total,
    Failed: failed,
    Completed: completed,
    Cancelled: cancelled,
    Skipped: skipped,
  };
  const tools = (
    <Choice
      label="State"
      options={STATE_TABS}
      chosen={chosen}
      countOf={(tab) => (counts[tab] === undefined ? undefined : number(counts[tab]))}
      onChoose={(next) => go({ workflow: name, state: next })}
    />
  );
  return (
    <Panel title="Tasks" tools={tools}>
      <Pages
        key={chosen}
        noun={chosen === "All" ? "tasks" : `${chosen.toLowerCase()} tasks`}
        load={async (paging) => {
          const page = await call(workflows.listWorkflowTasks, { name, state: STATES[chosen], ...paging });
          return { rows: page.tasks, nextPageToken: page.nextPageToken };
        }}
        show={(tasks) => <WorkflowTaskTable tasks={tasks} />}
        isNested
      />
    </Panel>
  );
}
