import type { JSX } from "preact";
import { TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { type Workflow, WorkflowState } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { call, workflows } from "../api.js";
import { go, href } from "../page-state.js";
import { Choice, Heading, Panel } from "../parts/layout.js";
import { Pages } from "../parts/pages.js";
import { type Column, Table } from "../parts/table.js";
import { When } from "../parts/values.js";
import { WorkflowBadge, WorkflowProgress } from "../workflows/progress.js";

const FILTERS = {
  All: WorkflowState.UNSPECIFIED,
  Running: WorkflowState.RUNNING,
  Failed: WorkflowState.FAILED,
  Completed: WorkflowState.COMPLETED,
  Cancelled: WorkflowState.CANCELLED,
} as const;
const TABS = Object.keys(FILTERS) as (keyof typeof FILTERS)[];

const COLUMNS: readonly Column<Workflow>[] = [
  { title: "Workflow", kind: "name", cell: ({ name }) => <a href={href({ workflow: name })}>{name}</a> },
  { title: "State", cell: stateOf },
  { title: "Progress", kind: "wide", cell: (workflow) => <WorkflowProgress workflow={workflow} /> },
  { title: "Created", kind: "number", cell: ({ created }) => <When time={created} /> },
  { title: "Finished", kind: "number", cell: ({ finishedAt }) => <When time={finishedAt} /> },
];

function stateOf(workflow: Workflow): JSX.Element {
  return (
    <>
      <WorkflowBadge workflow={workflow} />
      {workflow.open && <small class="note">open</small>}
      {workflow.onFinish?.state === TaskState.FAILED && <small class="note warning">on_finish failed</small>}
    </>
  );
}

export function WorkflowsView({ state }: { state: string }): JSX.Element {
  const chosen = TABS.find((tab) => tab === state) ?? "All";
  const tools = (
    <>
      <Choice
        label="State"
        options={TABS}
        chosen={chosen}
        onChoose={(next) => go({ view: "workflows", state: next })}
      />
      <input
        type="search"
        aria-label="Find by name"
        placeholder="Name, then Enter"
        onKeyDown={({ key, currentTarget: { value } }) =>
          key === "Enter" && value.trim() && go({ workflow: value.trim() })
        }
      />
    </>
  );
  return (
    <>
      <Heading title="Workflows" />
      <Panel title="Newest first" tools={tools}>
        <Pages
          key={chosen}
          noun={chosen === "All" ? "workflows" : `${chosen.toLowerCase()} workflows`}
          load={async (paging) => {
            const page = await call(workflows.listWorkflows, { state: FILTERS[chosen], ...paging });
            return { rows: page.workflows, nextPageToken: page.nextPageToken };
          }}
          show={(rows) => <Table columns={COLUMNS} rows={rows} keyOf={({ name }) => name} />}
        >
          {chosen === "All" && (
            <>
              Your app makes one with <code>client.createWorkflow</code>.
            </>
          )}
        </Pages>
      </Panel>
    </>
  );
}
