import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { type FlowControl, type Queue, QueueState } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { describeRate } from "../../core/queues/flow-control.js";
import type { Condition } from "../../core/queues/queue-condition.js";
import { counted, number, printable, size } from "../../core/text.js";
import { call, queues } from "../api.js";
import { conditionOf, isFailing, isPush, keeping, retries } from "../format.js";
import { go } from "../page-state.js";
import { Action, AskingAction } from "../parts/action.js";
import { Facts, Figure, Heading, Panel, Progress } from "../parts/layout.js";
import { Badge, DepthChart, Meter, recordDepth, Tally, When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { AddTask } from "./add-task.js";
import { LargestTags, TagsWithSettings } from "./tags.js";
import { TaskList } from "./task-list.js";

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
          {queue.flowControl?.fair && <TagsWithSettings queue={name} />}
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
  const { name, stats, storageLimitBytes } = queue;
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
        {storageLimitBytes ? (
          <>
            <Meter label="Share of the queue's storage quota" used={stats.bytes} limit={storageLimitBytes} />
            {size(stats.bytes)} of {size(storageLimitBytes)}
          </>
        ) : (
          `${size(stats.bytes)} stored`
        )}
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
          ["Storage", queue.storageLimitBytes ? `at most ${size(queue.storageLimitBytes)}` : undefined],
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
  const { maxTasksPerTag, storageLimitBytesPerTag } = settings;
  return (
    <Panel title="Flow control">
      <Facts
        of={[
          ["Lease rate", leaseRatePerSecond && describeRate(leaseRatePerSecond)],
          ["Leased tasks", maxLeasedTasks && `at most ${number(maxLeasedTasks)}`],
          ["Fair", fair && "tags take turns"],
          ["Concurrent per tag", maxConcurrentPerTag && `at most ${number(maxConcurrentPerTag)}`],
          ["Rate per tag", ratePerTagPerSecond && describeRate(ratePerTagPerSecond)],
          ["Tasks per tag", maxTasksPerTag && `at most ${number(maxTasksPerTag)}`],
          ["Storage per tag", storageLimitBytesPerTag && `at most ${size(storageLimitBytesPerTag)}`],
          ["Ordered", ordered && "a tag's tasks go out one at a time, in order"],
        ]}
      />
    </Panel>
  );
}
