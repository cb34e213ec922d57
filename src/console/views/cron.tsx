import type { JSX } from "preact";
import type { CronJob } from "../../../gen/leasehold/v1/cron_service_pb.js";
import { ON_SCHEDULE } from "../../core/queues/queue-condition.js";
import { counted, printable } from "../../core/text.js";
import { call, cron } from "../api.js";
import { Action } from "../parts/action.js";
import { Empty, Heading, Panel, Progress } from "../parts/layout.js";
import { type Column, Table } from "../parts/table.js";
import { Badge, When, withNote } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { SchedulesPanel } from "./schedules.js";

const COLUMNS: Column<CronJob>[] = [
  { title: "Job", kind: "name", cell: (job) => withNote(job.description || job.name, job.url) },
  { title: "Schedule", kind: "prose", cell: (job) => withNote(job.schedule, job.timezone) },
  { title: "Next run", kind: "prose", cell: nextRun },
  { title: "Last run", kind: "prose", cell: lastRun },
  { title: "Action", kind: "number", cell: runButton },
];

function nextRun({ nextRun: time, waitingReason }: CronJob): JSX.Element {
  return (
    <>
      <When time={time} />
      {waitingReason !== ON_SCHEDULE && <small class="note warning">{printable(waitingReason)}</small>}
    </>
  );
}

function lastRun({ lastRun: run }: CronJob): JSX.Element {
  if (!run) return <span class="quiet">not yet</span>;
  const succeeded = run.httpStatus >= 200 && run.httpStatus < 300;
  return withNote(
    <>
      <When time={run.ended} /> <Badge state={succeeded ? "succeeded" : "failed"} />
    </>,
    run.outcome,
  );
}

function runButton({ name, running }: CronJob): JSX.Element {
  async function run(): Promise<string> {
    await call(cron.runCronJob, { name });
    return `Started ${name}.`;
  }
  return running ? <Badge state="running" /> : <Action label="Run now" run={run} />;
}

export function CronView({ find }: { find: string }): JSX.Element {
  const polled = usePoll(() => call(cron.listCronJobs, {}));
  const jobs = polled.data?.jobs;
  return (
    <>
      <Heading title="Schedules and cron jobs" />
      {polled.error && <Progress of={polled} />}
      <SchedulesPanel find={find} />
      {jobs && (
        <Panel title={counted(jobs.length, "cron job")}>
          {jobs.length > 0 ? (
            <Table columns={COLUMNS} rows={jobs} keyOf={({ name }) => name} />
          ) : (
            <Empty title="No cron jobs">
              List them in a cron file, and start the server with <code>--cron cron.yaml</code>.
            </Empty>
          )}
        </Panel>
      )}
    </>
  );
}
