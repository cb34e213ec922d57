import { type JSX, render } from "preact";
import { href, type Route, route, session, signOut, useShared } from "./page-state.js";
import { Notice } from "./parts/layout.js";
import { CronView } from "./views/cron.js";
import { QueueView } from "./views/queue.js";
import { QueuesView } from "./views/queues.js";
import { SignIn } from "./views/sign-in.js";
import { TaskView } from "./views/task.js";

function App(): JSX.Element {
  const { token, refused } = useShared(session);
  const at = useShared(route);
  const inCron = at.view === "cron";
  return (
    <>
      <header class="bar">
        <span class="brand">
          <img src="console/icon.svg" alt="" width="24" height="24" />
          <span>Leasehold</span>
        </span>
        {!refused && (
          <nav aria-label="Sections">
            <a href={href({})} aria-current={!inCron}>
              Queues
            </a>
            <a href={href({ view: "cron" })} aria-current={inCron}>
              Cron jobs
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

function viewAt({ view, queue, task, state = "", tag = "" }: Route): JSX.Element {
  if (view === "cron") return <CronView />;
  if (queue && task) return <TaskView key={`${queue}/${task}`} queue={queue} name={task} />;
  if (queue) return <QueueView key={queue} name={queue} state={state} tag={tag} />;
  return <QueuesView />;
}

render(<App />, document.body);
