import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { type FlowControl, type Queue, QueueState } from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { TagStats } from "../../../gen/leasehold/v1/task_service_pb.js";
import { describeRate } from "../../core/queues/flow-control.js";
import type { Condition } from "../../core/queues/queue-condition.js";
import { counted, number, printable, size } from "../../core/text.js";
import { call, hasCode, queues, tasks } from "../api.js";
import { conditionOf, isFailing, isPush, keeping, retries } from "../format.js";
import { go, href } from "../page-state.js";
import { Action, AskingAction } from "../parts/action.js";
import { Empty, Facts, Figure, Heading, Panel, Progress } from "../parts/layout.js";
import { type Column, Table } from "../parts/table.js";
import { Badge, DepthChart, Excerpt, recordDepth, Tally, When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { AddTask } from "./add-task.js";
import { TaskList } from "./task-list.js";

const STILL_COUNTING = "The server is still counting this queue's tasks, so tags may be missing and numbers too low.";

const BLOCKED_REASONS: Partial<Record<Condition, string>> = {
  paused: "This queue is paused: it accepts tasks, and hands out none until you resume it.",
  disabled: "This queue hands out no tasks, as the queue file no longer lists it. List it to restart it.",
  "rate 0": "This queue's rate is 0: it accepts tasks, and sends none until you give it a rate.",
};

function backoffNotice({ stats }: Queue): string | undefined {
  const pace = `The slowest origin gets ${describeRate(stats?.enforcedRate ?? 0)}, and its waiting tasks use no attempts.`;
  return stats && `Tasks wait because ${printable(stats.waitingReason)}. ${pace}`;
}

async function getQueue(name: string): Promise<Queue | undefined> {
  const { queue } = await call(queues.getQueue, { name });
  if (queue) recordDepth(queue);
  return queue;
}

export function QueueView({ name, state, tag }: { name: string; state: string; tag: string }): JSX.Element {
  const polled = usePoll(() => getQueue(name));
  const queue = polled.data;
  const blockedReason =
    queue && (conditionOf(queue) === "backing off" ? backoffNotice(queue) : BLOCKED_REASONS[conditionOf(queue)]);
  return (
    <>
      <Heading title={name} trail={[["Queues", {}]]} badge={queue && <Badge state={conditionOf(queue)} />}>
        {queue && <QueueActions queue={queue} />}
      </Heading>
      <Progress of={polled} />
      {queue && (
        <>
          {blockedReason && <p class="callout">{blockedReason}</p>}
          <Figures queue={queue} />
          {queue.flowControl?.fair && <LargestTags queue={name} />}
          <TaskList queue={queue} state={state} tag={tag} />
          <Settings queue={queue} />
          {queue.flowControl && <FlowControlSettings settings={queue.flowControl} />}
        </>
      )}
    </>
  );
}

function QueueActions({ queue }: { queue: Queue }): JSX.Element {
  const { name, state, stats, listedInFile } = queue;
  const isPaused = state === QueueState.PAUSED;
  const held = counted((stats?.tasks ?? 0n) + (stats?.failed ?? 0n), "task");
  const kept = stats?.finishedBytes ? `, and ${size(stats.finishedBytes)} of finished ones,` : "";
  const loss = `This removes ${held}${kept} for good: all that the queue holds, whatever the filter shows.`;
  const survivors = stats?.blocked ? " The tasks of workflows are cancelled, but a blocked on_finish stays." : "";
  const nameLoss = "The queue's name then stays taken for as long as the server's queue_tombstone setting says.";

  async function pauseOrResume(): Promise<string> {
    await (isPaused ? call(queues.resumeQueue, { name }) : call(queues.pauseQueue, { name }));
    return `${isPaused ? "Resumed" : "Paused"} ${name}.`;
  }

  async function purge(): Promise<string> {
    const { purged } = await call(queues.purgeQueue, { name });
    return `Purged ${counted(purged, "task")}.`;
  }

  async function remove(): Promise<string> {
    await call(queues.deleteQueue, { name });
    go({});
    return `Deleted ${name}.`;
  }

  return (
    <>
      {state !== QueueState.DISABLED && <Action label={isPaused ? "Resume" : "Pause"} run={pauseOrResume} />}
      <AddTask queue={queue} />
      <AskingAction
        label="Purge"
        destructive
        ask={() => ({ title: `Purge ${name}?`, consequence: loss + survivors, run: purge })}
      />
      {!listedInFile && name !== "default" && (
        <AskingAction
          label="Delete queue"
          destructive
          ask={() => ({ title: `Delete ${name}?`, consequence: `${loss} ${nameLoss}`, run: remove })}
        />
      )}
    </>
  );
}

function Figures({ queue }: { queue: Queue }): JSX.Element | null {
  const { name, stats } = queue;
  if (!stats) return null;
  const kept = stats.finishedBytes ? `${size(stats.finishedBytes)} kept` : undefined;
  const blocked = stats.blocked ? `${number(stats.blocked)} blocked` : undefined;
  const isAhead = stats.oldestEta !== undefined && timestampMs(stats.oldestEta) > Date.now();
  return (
    <div class="figures">
      <Figure label="Tasks" value={number(stats.tasks)} note={blocked}>
        {number(stats.leased)} leased, {number(stats.failed)} failed
      </Figure>
      <Figure label="Retrying" value={<Tally count={stats.retrying} isAlarming={isFailing(queue)} />}>
        have failed before
      </Figure>
      <Figure label="Errors last minute" value={<Tally count={stats.errorsLastMinute} isAlarming={isFailing(queue)} />}>
        attempts that failed
      </Figure>
      <Figure label="Done last minute" value={number(stats.doneLastMinute)}>
        {number(stats.doneLastHour)} in the last hour
      </Figure>
      <Figure label={isAhead ? "Next task" : "Oldest task"} value={<When time={stats.oldestEta} />}>
        {stats.oldestEta ? "by its ETA" : "none is waiting"}
      </Figure>
      <Figure label="Depth" value={<DepthChart queue={name} />} note={kept}>
        {size(stats.bytes)} stored
      </Figure>
    </div>
  );
}

function Settings({ queue }: { queue: Queue }): JSX.Element {
  const push = isPush(queue);
  const { userEmails = [], writerEmails = [] } = queue.acl ?? {};
  const nobodyListed = queue.acl ? "admins only" : "any caller";
  return (
    <Panel title="Settings">
      <Facts
        of={[
          ["Mode", push ? "push" : "pull"],
          ["Rate", push && describeRate(queue.ratePerSecond ?? 0)],
          ["Bucket size", push && number(queue.bucketSize)],
          ["Concurrent requests", push && `at most ${number(queue.maxConcurrentRequests)}`],
          ["Target", push && (queue.target || "each task's own")],
          ["Retries", retries(queue.retry)],
          ["Finished tasks", keeping(queue.keepFinished)],
          ["May enqueue", writerEmails.join(", ") || nobodyListed],
          ["May lease and read", userEmails.join(", ") || nobodyListed],
          ["In the queue file", queue.listedInFile ? "yes" : "no"],
        ]}
      />
    </Panel>
  );
}

function FlowControlSettings({ settings }: { settings: FlowControl }): JSX.Element {
  const { leaseRatePerSecond, maxLeasedTasks, fair, maxConcurrentPerTag, ratePerTagPerSecond, ordered } = settings;
  return (
    <Panel title="Flow control">
      <Facts
        of={[
          ["Lease rate", leaseRatePerSecond && describeRate(leaseRatePerSecond)],
          ["Leased tasks", maxLeasedTasks && `at most ${number(maxLeasedTasks)}`],
          ["Fair", fair && "tags take turns"],
          ["Concurrent per tag", maxConcurrentPerTag && `at most ${number(maxConcurrentPerTag)}`],
          ["Rate per tag", ratePerTagPerSecond && describeRate(ratePerTagPerSecond)],
          ["Ordered", ordered && "a tag's tasks go out one at a time, in order"],
        ]}
      />
    </Panel>
  );
}

function tagColumns(queue: string): Column<TagStats>[] {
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
function LargestTags({ queue }: { queue: string }): JSX.Element {
  const polled = usePoll(() => call(tasks.listTags, { queue }));
  const { data } = polled;
  return (
    <Panel title="Tags with the most tasks" tools={data?.counting && <small class="warning">{STILL_COUNTING}</small>}>
      {/* The enclosing queue view already shows an "unavailable" error. */}
      <Progress of={hasCode(polled.error, "unavailable") ? { data } : polled} />
      {data && data.tags.length > 0 && <Table columns={tagColumns(queue)} rows={data.tags} keyOf={({ tag }) => tag} />}
      {data?.tags.length === 0 && !data.counting && <Empty title="No tag has a task that is waiting or leased" />}
    </Panel>
  );
}
