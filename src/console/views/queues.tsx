import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Queue, QueueStats } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { describeRate } from "../../core/queues/flow-control.js";
import { counted, number, size } from "../../core/text.js";
import { call, queues } from "../api.js";
import { conditionOf, isFailing, isPush } from "../format.js";
import { href } from "../page-state.js";
import { Choice, Empty, Figure, Heading, Panel, Progress } from "../parts/layout.js";
import { type Column, Table } from "../parts/table.js";
import { Badge, DepthChart, Meter, recordDepth, Tally, When } from "../parts/values.js";
import { usePoll } from "../poll.js";

const MAX_NAMED_FAILING = 5;

const FILTERS = {
  All: (): boolean => true,
  "With tasks": ({ stats }: Queue): boolean => Boolean(stats?.tasks),
  Failing: (queue: Queue): boolean => isFailing(queue) || Boolean(queue.stats?.failed),
  Stopped: (queue: Queue): boolean => !["running", "failing", "backing off"].includes(conditionOf(queue)),
};
type Filter = keyof typeof FILTERS;

const COLUMNS: Column<Queue>[] = [
  { title: "Queue", kind: "name", cell: ({ name }) => <a href={href({ queue: name })}>{name}</a> },
  { title: "State", cell: (queue) => <Badge state={conditionOf(queue)} /> },
  {
    title: "Mode",
    kind: "minor",
    cell: (queue) => (isPush(queue) ? `push, ${describeRate(queue.ratePerSecond ?? 0)}` : "pull"),
  },
  { title: "Tasks", kind: "number", cell: taskCount },
  { title: "Leased", kind: "minor number", cell: ({ stats }) => <Tally count={stats?.leased} /> },
  { title: "Retrying", kind: "number", cell: (queue) => failureTally(queue, queue.stats?.retrying) },
  { title: "Failed", kind: "number", cell: failedLink },
  { title: "Errors/min", kind: "number", cell: (queue) => failureTally(queue, queue.stats?.errorsLastMinute) },
  { title: "Done/min", kind: "minor number", cell: ({ stats }) => <Tally count={stats?.doneLastMinute} /> },
  { title: "Oldest task", kind: "number", cell: ({ stats }) => <When time={stats?.oldestEta} /> },
  { title: "Depth", kind: "minor", cell: ({ name }) => <DepthChart queue={name} /> },
];

function taskCount({ stats }: Queue): JSX.Element {
  return (
    <>
      <Tally count={stats?.tasks} />
      {stats && stats.blocked > 0 && <small class="note">{number(stats.blocked)} blocked</small>}
    </>
  );
}

function failureTally(queue: Queue, count: bigint | undefined): JSX.Element {
  return <Tally count={count} isAlarming={isFailing(queue)} />;
}

function failedLink({ name, stats }: Queue): JSX.Element {
  if (!stats?.failed) return <Tally />;
  return (
    <a class="alarm" href={href({ queue: name, state: "Failed" })} aria-label={`${stats.failed} failed in ${name}`}>
      {number(stats.failed)}
    </a>
  );
}

async function listQueues(): Promise<Queue[]> {
  const response = await call(queues.listQueues, {});
  response.queues.forEach(recordDepth);
  return response.queues;
}

export function QueuesView(): JSX.Element {
  const polled = usePoll(listQueues);
  return (
    <>
      <Heading title="Queues" />
      <Progress of={polled} />
      {polled.data && <FailingQueues failing={polled.data.filter(isFailing)} />}
      {polled.data && <Totals all={polled.data} />}
      {polled.data && <QueueList all={polled.data} />}
    </>
  );
}

/** Names the failing queues above the list, where they are seen however long the list is. */
function FailingQueues({ failing }: { failing: readonly Queue[] }): JSX.Element | null {
  if (failing.length === 0) return null;
  const unnamed = failing.length - MAX_NAMED_FAILING;
  return (
    <section class="callout bad" aria-label="Failing queues">
      {failing.slice(0, MAX_NAMED_FAILING).map(({ name, stats }) => (
        <p key={name}>
          <a class="alarm" href={href({ queue: name })}>
            {name} is failing
          </a>
          : {counted(stats?.errorsLastMinute ?? 0, "failed attempt")} and {number(stats?.doneLastMinute ?? 0)} done in
          the last minute, {counted(stats?.retrying ?? 0, "task")} retrying.
        </p>
      ))}
      {unnamed > 0 && <p>And {counted(unnamed, "more queue")}: choose Failing below.</p>}
    </section>
  );
}

function Totals({ all }: { all: readonly Queue[] }): JSX.Element {
  const sum = (field: keyof QueueStats): string =>
    number(all.reduce((total, { stats }) => total + Number(stats?.[field] ?? 0), 0));
  const where = (field: keyof QueueStats, otherwise: string): string => {
    const count = all.filter(({ stats }) => stats?.[field]).length;
    return count > 0 ? `in ${counted(count, "queue")}` : otherwise;
  };
  return (
    <div class="figures">
      <Figure label="Tasks" value={sum("tasks")}>
        {sum("leased")} leased{all.some(({ stats }) => stats?.blocked) && `, ${sum("blocked")} blocked`}
      </Figure>
      <Figure label="Retrying" value={sum("retrying")}>
        {where("retrying", "in any queue")}
      </Figure>
      <Figure label="Failed" value={sum("failed")}>
        {where("failed", "nothing to retry")}
      </Figure>
      <Figure label="Errors last minute" value={sum("errorsLastMinute")}>
        attempts that failed
      </Figure>
      <Figure label="Done last minute" value={sum("doneLastMinute")}>
        {sum("doneLastHour")} in the last hour
      </Figure>
      <StorageGauge />
    </div>
  );
}

function StorageGauge(): JSX.Element {
  const { data } = usePoll(() => call(queues.getStorage, {}));
  if (!data) return <Figure label="Storage" value="–" />;
  const kept = data.finishedBytes ? `${size(data.finishedBytes)} of ${size(data.finishedLimitBytes)} kept` : undefined;
  return (
    <Figure label="Storage" value={size(data.usedBytes)} note={kept}>
      <Meter label="Storage used" used={data.usedBytes} limit={data.limitBytes} />
      of {size(data.limitBytes)}
    </Figure>
  );
}

function QueueList({ all }: { all: readonly Queue[] }): JSX.Element {
  const [search, setSearch] = useState("");
  const [filter, setFilter] = useState<Filter>("All");
  const wanted = search.trim().toLowerCase();
  const shown = all.filter(FILTERS[filter]).filter(({ name }) => name.toLowerCase().includes(wanted));
  const isNew = all.length === 1 && all[0]?.name === "default" && !all[0].stats?.tasks && !all[0].stats?.failed;
  const tools = (
    <>
      <Choice label="Show" options={Object.keys(FILTERS) as Filter[]} chosen={filter} onChoose={setFilter} />
      <input
        type="search"
        aria-label="Filter by name"
        placeholder="Filter by name"
        value={search}
        onInput={(event) => setSearch(event.currentTarget.value)}
      />
    </>
  );
  const total = counted(all.length, "queue");
  return (
    <Panel title={shown.length < all.length ? `${shown.length} of ${total}` : total} tools={tools}>
      {shown.length > 0 && <Table columns={COLUMNS} rows={shown} keyOf={({ name }) => name} />}
      {all.length === 0 && (
        <Empty title="No queue that you may read">
          Ask an admin to add you as a <code>user_email</code> to a queue's <code>acl</code>.
        </Empty>
      )}
      {all.length > 0 && shown.length === 0 && <Empty title="No queue matches">Clear the name, or choose All.</Empty>}
      {isNew && shown.length > 0 && (
        <Empty title="Only the default queue so far">
          List your own in a queue file, then run <code>leasehold apply queue.yaml</code>.
        </Empty>
      )}
    </Panel>
  );
}
