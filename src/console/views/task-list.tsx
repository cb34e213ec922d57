import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import type { Queue } from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { ErrorGroup, SummarizeTasksResponse } from "../../../gen/leasehold/v1/task_service_pb.js";
import { printable } from "../../core/text.js";
import { call, hasCode, tasks } from "../api.js";
import { go, href } from "../page-state.js";
import { Choice, Panel, reportFailure } from "../parts/layout.js";
import { type Column, Table } from "../parts/table.js";
import { Excerpt, Tally, When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { countOf, formatCount, STATE_TABS, WORKFLOW_TABS } from "../task-filter.js";
import { TaskPages } from "./task-pages.js";

/** Shows a queue's commonest errors, and the tasks that match the filter in the URL. */
export function TaskList({ queue, state, tag }: { queue: Queue; state: string; tag: string }): JSX.Element {
  const filter = { queue: queue.name, state: STATE_TABS.find((tab) => tab === state) ?? "All", tag };
  const { data } = usePoll(
    async () => ({ tag, summary: await call(tasks.summarizeTasks, { queue: queue.name, tag }) }),
    [tag],
  );
  // After the tag changes, the last response still has the right errors, but the counts of the previous tag.
  const counts = data?.tag === tag ? data.summary : undefined;
  const tabs = STATE_TABS.filter(
    (tab) => !WORKFLOW_TABS.includes(tab) || tab === filter.state || (counts && countOf(counts, tab).tasks > 0),
  );
  const tools = (
    <>
      <Choice
        label="State"
        options={tabs}
        chosen={filter.state}
        countOf={(tab) => counts && formatCount(countOf(counts, tab))}
        onChoose={(next) => go({ ...filter, state: next })}
      />
      <TagFilter tag={tag} onChoose={(next) => go({ queue: queue.name, state, tag: next })} />
      <FindByName queue={queue.name} />
    </>
  );
  return (
    <>
      {data && data.summary.errors.length > 0 && <CommonErrors queue={queue.name} summary={data.summary} />}
      <Panel title="Tasks" tools={tools}>
        <TaskPages key={`${filter.state}/${tag}`} filter={filter} queue={queue} summary={counts} />
      </Panel>
    </>
  );
}

function FindByName({ queue }: { queue: string }): JSX.Element {
  async function open(name: string): Promise<void> {
    if (name === "") return;
    try {
      await call(tasks.getTask, { queue, name });
      go({ queue, task: name });
    } catch (error) {
      const missing = `${(error as Error).message} A finished task is found only while it is kept.`;
      reportFailure(hasCode(error, "not_found") ? new Error(missing) : (error as Error));
    }
  }
  return (
    <input
      type="search"
      aria-label="Find by name"
      placeholder="Name, then Enter"
      onKeyDown={({ key, currentTarget }) => key === "Enter" && open(currentTarget.value.trim())}
    />
  );
}

function TagFilter({ tag, onChoose }: { tag: string; onChoose(tag: string): void }): JSX.Element {
  const [draft, setDraft] = useState({ from: tag, text: tag });
  const input = useRef<HTMLInputElement>(null);
  // A link to a tag can be far above the list that it filters, so the list is brought into view.
  useEffect(() => {
    if (tag !== "" && document.activeElement !== input.current) input.current?.scrollIntoView({ block: "center" });
  }, [tag]);
  return (
    <input
      ref={input}
      type="search"
      aria-label="Tag"
      placeholder="Tag, then Enter"
      value={draft.from === tag ? draft.text : tag}
      onInput={({ currentTarget: { value } }) => {
        setDraft({ from: tag, text: value });
        if (value === "") onChoose("");
      }}
      onChange={({ currentTarget: { value } }) => {
        setDraft({ from: value, text: value });
        onChoose(value);
      }}
    />
  );
}

function errorColumns(queue: string, groups: readonly ErrorGroup[]): Column<ErrorGroup>[] {
  const errorLink = ({ error, latestTask }: ErrorGroup): JSX.Element => (
    <a class="error" href={href({ queue, task: latestTask })} title="Open the latest task with this error">
      <Excerpt text={error || "(no message)"} />
    </a>
  );
  const tagLink = ({ tag, failed, retrying }: ErrorGroup): JSX.Element | undefined => {
    const state = failed > 0 && retrying === 0 ? "Failed" : undefined;
    return tag ? <a href={href({ queue, state, tag })}>{printable(tag)}</a> : undefined;
  };
  return [
    { title: "Error", kind: "wide", cell: errorLink },
    ...(groups.some(({ tag }) => tag) ? [{ title: "Tag", kind: "label", cell: tagLink } as const] : []),
    { title: "Retrying", kind: "number", cell: ({ retrying }) => <Tally count={retrying} /> },
    { title: "Failed", kind: "number", cell: ({ failed }) => <Tally count={failed} /> },
    { title: "Last seen", kind: "number", cell: ({ latestTime }) => <When time={latestTime} /> },
  ];
}

function CommonErrors({ queue, summary }: { queue: string; summary: SummarizeTasksResponse }): JSX.Element {
  const scope = summary.errorsSampled
    ? "Counted in a sample of the queue's failed and retrying tasks"
    : "Counted in all the queue's failed and retrying tasks";
  return (
    <Panel title="Commonest errors" tools={<small>{scope}</small>}>
      <Table
        columns={errorColumns(queue, summary.errors)}
        rows={summary.errors}
        keyOf={({ latestTask }) => latestTask}
      />
    </Panel>
  );
}
