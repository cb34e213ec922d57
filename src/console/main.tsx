import { type JSX, render } from "preact";
import { href, type Route, route, session, signOut, useShared } from "./page-state.js";
import { Notice } from "./parts/layout.js";
import { CronView } from "./views/cron.js";
import { QueueView } from "./views/queue.js";
import { QueuesView } from "./views/queues.js";
import { SignIn } from "./views/sign-in.js";
import { TaskView } from "./views/task.js";
import { WorkflowView } from "./views/workflow.js";
import { WorkflowsView } from "./views/workflows.js";

function App(): JSX.Element {
  const { token, refused } = useShared(session);
  const at = useShared(route);
  const section = at.view ?? (at.workflow ? "workflows" : "queues");
  return (
    <>
      <header class="bar">
        <span class="brand">
          <img src="console/icon.svg" alt="" width="24" height="24" />
          <span>Leasehold</span>
        </span>
        {!refused && (
          <nav aria-label="Sections">
            <a href={href({})} aria-current={section === "queues"}>
              Queues
            </a>
            <a href={href({ view: "workflows" })} aria-current={section === "workflows"}>
              Workflows
            </a>
            <a href={href({ view: "cron" })} aria-current={section === "cron"}>
              Schedules
            </a>
          </nav>
        )}
        {!refused && token && (
          <button type="button" onClick={signOut}>
            Sign out
          </button>
        )}
      </header>
      <main>{refused ? <SignIn wasRevoked={token !== undefined} /> : viewAt(at)}</main>
      {!refused && <Notice />}
    </>
  );
}

function viewAt({ view, workflow, queue, task, state = "", tag = "", find = "" }: Route): JSX.Element {
  if (view === "cron") return <CronView find={find} />;
  if (view === "workflows") return <WorkflowsView state={state} />;
  if (workflow) return <WorkflowView key={workflow} name={workflow} state={state} />;
  if (queue && task) return <TaskView key={`${queue}/${task}`} queue={queue} name={task} />;
  if (queue) return <QueueView key={queue} name={queue} state={state} tag={tag} />;
  return <QueuesView />;
}

render(<App />, document.body);
