import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import type { Schedule } from "../../../gen/leasehold/v1/schedule_service_pb.js";
import { localTime } from "../../core/cron/zone.js";
import { number, printable } from "../../core/text.js";
import { call, schedules } from "../api.js";
import { go, href } from "../page-state.js";
import { Action } from "../parts/action.js";
import { Panel } from "../parts/layout.js";
import { Pages } from "../parts/pages.js";
import { type Column, Table } from "../parts/table.js";
import { Badge, Tally, When, withNote } from "../parts/values.js";

const COLUMNS: readonly Column<Schedule>[] = [
  { title: "Name", kind: "name", cell: nameOf },
  { title: "Queue", kind: "label", cell: ({ queue }) => <a href={href({ queue })}>{queue}</a> },
  { title: "Schedule", kind: "prose", cell: ({ cron, timezone }) => withNote(cron, timezone) },
  { title: "Next runs", kind: "prose", cell: nextRuns },
  { title: "Last task", kind: "prose", cell: lastTask },
  { title: "Skipped", kind: "number", cell: skipped },
  { title: "Action", kind: "number", cell: (schedule) => <Action label="Run now" run={() => run(schedule)} /> },
];

function nameOf({ name, fromFile, owner }: Schedule): JSX.Element {
  return withNote(name, fromFile ? "from the queue file" : owner);
}

/** The runs are shown in the schedule's own zone, where they can be compared with its `cron`. */
function nextRuns({ nextRuns: runs, timezone, paused, waitingReason }: Schedule): JSX.Element {
  if (paused) return <Badge state="paused" />;
  return (
    <>
      <When time={runs[0]} />
      {runs.map(timestampMs).map((ms) => (
        <small key={ms} class="note">
          {localTime(ms, timezone)}
        </small>
      ))}
      {waitingReason && <small class="note warning">{printable(waitingReason)}</small>}
    </>
  );
}

function lastTask({ queue, lastTask: task, lastRun }: Schedule): JSX.Element {
  if (!task) return <span class="quiet">not yet</span>;
  return (
    <>
      <a href={href({ queue, task })}>{task}</a>
      <small class="note">
        <When time={lastRun} />
      </small>
    </>
  );
}

function skipped({ skippedRuns, skippedInARow }: Schedule): JSX.Element {
  return (
    <>
      <Tally count={skippedRuns} />
      {skippedInARow > 1 && <small class="note warning">{number(skippedInARow)} in a row</small>}
    </>
  );
}

async function run({ queue, name }: Schedule): Promise<string> {
  const { schedule, skipped } = await call(schedules.runSchedule, { queue, name });
  if (skipped) throw new Error(`Nothing was enqueued: ${schedule?.waitingReason}.`);
  return `Enqueued ${schedule?.lastTask}.`;
}

/** `find` is empty, a queue, or `queue/name`. The last is how one finds a schedule among a million. */
export function SchedulesPanel({ find }: { find: string }): JSX.Element {
  const [queue = "", name] = find.split(/\/(.+)?/);

  async function load(paging: { pageSize: number; pageToken: string }) {
    if (name) {
      const { schedule } = await call(schedules.getSchedule, { queue, name });
      return { rows: schedule ? [schedule] : [], nextPageToken: "" };
    }
    const page = await call(schedules.listSchedules, { queue, ...paging });
    return { rows: page.schedules, nextPageToken: page.nextPageToken };
  }

  const search = (
    <input
      key={find}
      type="search"
      aria-label="Find by queue, or by queue/name"
      placeholder="queue/name"
      defaultValue={find}
      onChange={({ currentTarget: { value } }) => go({ view: "cron", find: value.trim() })}
    />
  );
  return (
    <Panel title="Schedules" tools={search}>
      <Pages
        key={find}
        noun="schedules"
        isNested
        load={load}
        show={(rows) => <Table columns={COLUMNS} rows={rows} keyOf={(row) => `${row.queue}/${row.name}`} />}
      >
        Your app makes one with <code>queue.putSchedule</code>, or you can with <code>leasehold schedules put</code>.
      </Pages>
    </Panel>
  );
}
