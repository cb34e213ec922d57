import type { JSX } from "preact";
import type { TagStats } from "../../../gen/leasehold/v1/task_service_pb.js";
import { call, hasCode, tasks } from "../api.js";
import { href } from "../page-state.js";
import { Empty, Panel, Progress } from "../parts/layout.js";
import { type Column, Table } from "../parts/table.js";
import { Excerpt, Tally } from "../parts/values.js";
import { usePoll } from "../poll.js";

const STILL_COUNTING = "The server is still counting this queue's tasks, so tags may be missing and numbers too low.";

function columnsOf(queue: string): Column<TagStats>[] {
  // The untagged tasks have no link, because the task list cannot be filtered to them.
  const tagLink = ({ tag }: TagStats): JSX.Element =>
    tag ? (
      <a href={href({ queue, tag })}>
        <Excerpt text={tag} />
      </a>
    ) : (
      <span class="quiet">(no tag)</span>
    );
  return [
    { title: "Tag", kind: "prose", cell: tagLink },
    { title: "Waiting", kind: "number", cell: ({ waiting }) => <Tally count={waiting} /> },
    { title: "Leased", kind: "number", cell: ({ leased }) => <Tally count={leased} /> },
    { title: "Held because", kind: "wide", cell: ({ waitingReason }) => <Excerpt text={waitingReason} /> },
  ];
}

/** Shows the tags of a fair queue that have the most tasks. It polls the server, so leave it out on other queues. */
export function LargestTags({ queue }: { queue: string }): JSX.Element {
  const polled = usePoll(() => call(tasks.listTags, { queue }));
  const { data } = polled;
  return (
    <Panel title="Tags with the most tasks" tools={data?.counting && <small class="warning">{STILL_COUNTING}</small>}>
      {/* The enclosing queue view already shows an "unavailable" error. */}
      <Progress of={hasCode(polled.error, "unavailable") ? { data } : polled} />
      {data && data.tags.length > 0 && <Table columns={columnsOf(queue)} rows={data.tags} keyOf={({ tag }) => tag} />}
      {data?.tags.length === 0 && !data.counting && <Empty title="No tag has a task that is waiting or leased" />}
    </Panel>
  );
}
