import type { JSX } from "preact";
import type { TagWithSettings } from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { TagSettings } from "../../../gen/leasehold/v1/task_pb.js";
import type { TagStats } from "../../../gen/leasehold/v1/task_service_pb.js";
import { KIB, MIB } from "../../core/limits.js";
import { describeRate } from "../../core/queues/flow-control.js";
import { counted, describeTag, number, size, taggedText } from "../../core/text.js";
import { call, hasCode, queues, tasks } from "../api.js";
import { href } from "../page-state.js";
import { Action, AskingAction } from "../parts/action.js";
import { AmountField, amountIn, type Question, TextField, textIn } from "../parts/dialog.js";
import { Empty, Panel, Progress } from "../parts/layout.js";
import { Pages } from "../parts/pages.js";
import { type Column, Table } from "../parts/table.js";
import { Excerpt, Meter, Tally } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { tagCancellation } from "./bulk-actions.js";

// These panels show the tags of a fair queue, and change the settings that one tag has of its own.

const STILL_COUNTING = "The server is still counting this queue's tasks, so tags may be missing and numbers too low.";
const RATE_UNITS = { "a second": 1, "a minute": 1 / 60, "an hour": 1 / 3600, "a day": 1 / 86_400 };
const SIZE_UNITS = { GiB: KIB * MIB, MiB: MIB, KiB: KIB, bytes: 1 };

type Row = Pick<TagWithSettings, "tag" | "settings">;
type Change = Partial<Omit<TagSettings, "$typeName" | "$unknown">>;

/** Shows the tags that have the most tasks. It polls the server, so leave it out on a queue that is not fair. */
export function LargestTags({ queue }: { queue: string }): JSX.Element {
  const polled = usePoll(() => call(tasks.listTags, { queue }));
  const { data } = polled;
  const hasQuotas = data?.tags.some(({ maxTasks, storageLimitBytes }) => maxTasks ?? storageLimitBytes);
  const columns: Column<TagStats>[] = [
    tagColumn(queue),
    { title: "Waiting", kind: "number", cell: ({ waiting }) => <Tally count={waiting} /> },
    { title: "Leased", kind: "number", cell: ({ leased }) => <Tally count={leased} /> },
    ...(hasQuotas ? [{ title: "Quota", kind: "prose", cell: quotaShares } as const] : []),
    { title: "Held because", kind: "wide", cell: ({ waitingReason }) => <Excerpt text={waitingReason} /> },
    {
      title: "Actions",
      kind: "buttons",
      cell: (row) => (
        <TagActions queue={queue} row={row}>
          <AskingAction label="Cancel tasks" destructive ask={() => askToCancel(queue, row)} />
        </TagActions>
      ),
    },
  ];
  return (
    <Panel title="Tags with the most tasks" tools={data?.counting && <small class="warning">{STILL_COUNTING}</small>}>
      {/* The enclosing queue view already shows an "unavailable" error. */}
      <Progress of={hasCode(polled.error, "unavailable") ? { data } : polled} />
      {data && data.tags.length > 0 && <Table columns={columns} rows={data.tags} keyOf={({ tag }) => tag} />}
      {data?.tags.length === 0 && !data.counting && <Empty title="No tag has a live task" />}
    </Panel>
  );
}

/** Shows the tags that have settings of their own, with tasks or without. Only an admin may list them. */
export function TagsWithSettings({ queue }: { queue: string }): JSX.Element | null {
  const { data: isAllowed } = usePoll(() => call(queues.listTagSettings, { queue, pageSize: 1 }));
  if (!isAllowed) return null;
  const columns: Column<Row>[] = [
    tagColumn(queue),
    { title: "Settings", kind: "wide", cell: ({ settings }) => settings && describeSettings(settings) },
    { title: "Actions", kind: "buttons", cell: (row) => <TagActions queue={queue} row={row} /> },
  ];
  const addition = <AskingAction label="Add tag" ask={() => askForTag(queue)} />;
  return (
    <Panel title="Tags with their own settings" tools={addition}>
      <Pages
        noun="such tags"
        isNested
        load={async (paging) => {
          const { tags, nextPageToken } = await call(queues.listTagSettings, { queue, ...paging });
          return { rows: tags, nextPageToken };
        }}
        show={(rows) => <Table columns={columns} rows={rows} keyOf={({ tag }) => tag} />}
      />
    </Panel>
  );
}

function tagColumn(queue: string): Column<Row> {
  // The untagged tasks have no link, because the task list cannot be filtered to them.
  const cell = ({ tag }: Row): JSX.Element =>
    tag ? (
      <a href={href({ queue, tag })}>
        <Excerpt text={tag} />
      </a>
    ) : (
      <span class="quiet">(no tag)</span>
    );
  return { title: "Tag", kind: "prose", cell };
}

function liveTasksOf({ waiting, leased, blocked }: TagStats): bigint {
  return waiting + leased + blocked;
}

function quotaShares(stats: TagStats): JSX.Element {
  const { maxTasks, bytes, storageLimitBytes } = stats;
  return (
    <>
      {maxTasks !== undefined && (
        <small class="share">
          <Meter label="Share of the tag's task quota" used={liveTasksOf(stats)} limit={maxTasks} />
          {number(liveTasksOf(stats))} of {counted(maxTasks, "task")}
        </small>
      )}
      {storageLimitBytes !== undefined && (
        <small class="share">
          <Meter label="Share of the tag's storage quota" used={bytes} limit={storageLimitBytes} />
          {size(bytes)} of {size(storageLimitBytes)}
        </small>
      )}
    </>
  );
}

function describeSettings({ paused, maxConcurrent, ratePerSecond, maxTasks, storageLimitBytes }: TagSettings): string {
  const parts = [
    paused && "paused",
    maxConcurrent && `${number(maxConcurrent)} at once`,
    ratePerSecond && describeRate(ratePerSecond),
    maxTasks && `at most ${counted(maxTasks, "task")}`,
    storageLimitBytes && `at most ${size(storageLimitBytes)}`,
  ];
  return parts.filter(Boolean).join(", ");
}

function TagActions(props: { queue: string; row: Row; children?: JSX.Element }): JSX.Element {
  const { queue, row, children } = props;
  const paused = !row.settings?.paused;

  async function pauseOrResume(): Promise<string> {
    await changeSettings(queue, row.tag, { paused });
    return `${paused ? "Paused" : "Resumed"} ${describeTag(row.tag)}.`;
  }

  return (
    <div class="actions">
      <Action label={paused ? "Pause tag" : "Resume tag"} run={pauseOrResume} />
      <AskingAction label="Set limits" ask={() => askForLimits(queue, row.tag)} />
      {children}
    </div>
  );
}

async function settingsOf(queue: string, tag: string): Promise<TagSettings | undefined> {
  return (await call(queues.listTagSettings, { queue, tag })).tags[0]?.settings;
}

/** A put replaces all of a tag's settings, so the others are read again: those on the page can be seconds old. */
async function changeSettings(queue: string, tag: string, change: Change): Promise<void> {
  const { paused, maxConcurrent, ratePerSecond, maxTasks, storageLimitBytes } = (await settingsOf(queue, tag)) ?? {};
  const settings = { paused, maxConcurrent, ratePerSecond, maxTasks, storageLimitBytes, ...change };
  await call(queues.putTagSettings, { queue, tag, settings });
}

function LimitFields({ settings }: { settings?: TagSettings }): JSX.Element {
  const hint = "as the queue";
  const bytes = settings?.storageLimitBytes && Number(settings.storageLimitBytes);
  return (
    <>
      <AmountField label="Concurrent tasks" name="maxConcurrent" hint={hint} amount={settings?.maxConcurrent} />
      <AmountField label="Rate" name="rate" hint={hint} units={RATE_UNITS} amount={settings?.ratePerSecond} />
      <AmountField label="Live tasks" name="maxTasks" hint={hint} amount={settings?.maxTasks} />
      <AmountField
        label="Storage"
        name="storage"
        hint={hint}
        units={SIZE_UNITS}
        unit="MiB"
        amount={bytes || undefined}
      />
    </>
  );
}

function limitsIn(form: FormData): Change {
  const bytes = amountIn(form, "storage");
  return {
    maxConcurrent: amountIn(form, "maxConcurrent"),
    ratePerSecond: amountIn(form, "rate"),
    maxTasks: amountIn(form, "maxTasks"),
    storageLimitBytes: bytes === undefined ? undefined : BigInt(Math.round(bytes)),
  };
}

async function askForLimits(queue: string, tag: string): Promise<Question> {
  return {
    title: `Set the limits of ${describeTag(tag)}`,
    consequence: "An empty field follows the queue. A quota below what is stored deletes nothing.",
    fields: <LimitFields settings={await settingsOf(queue, tag)} />,
    run: (form) => changeSettings(queue, tag, limitsIn(form)).then(() => `Set the limits of ${describeTag(tag)}.`),
  };
}

function askForTag(queue: string): Question {
  return {
    title: "Give a tag limits of its own",
    fields: (
      <>
        <TextField label="Tag name" name="tag" hint="empty for the untagged tasks" />
        <LimitFields />
      </>
    ),
    async run(form) {
      const [tag, limits] = [textIn(form, "tag"), limitsIn(form)];
      if (Object.values(limits).every((limit) => limit === undefined)) throw new Error("Give at least one limit.");
      if (await settingsOf(queue, tag))
        throw new Error(`There are settings for ${describeTag(tag)} already. Change those.`);
      await changeSettings(queue, tag, limits);
      return `Set the limits of ${describeTag(tag)}.`;
    },
  };
}

function askToCancel(queue: string, stats: TagStats): Question {
  return tagCancellation(queue, stats.tag, counted(liveTasksOf(stats), "task") + taggedText(stats.tag));
}
