import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import type { Queue } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import { number, printable } from "../../core/text.js";
import { fromNow } from "../format.js";
import { isInBackoff } from "../task-filter.js";

const EXACT_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });
const NEARLY_FULL = 0.8;
const SAMPLES = 60;
const WIDTH = 100;
const HEIGHT = 20;

export function Badge({ state = "unknown" }: { state: string | undefined }): JSX.Element {
  return <span class={`badge ${state.toLowerCase().replace(" ", "-")}`}>{state.toLowerCase()}</span>;
}

export function TaskBadge({ task }: { task: Task }): JSX.Element {
  return <Badge state={isInBackoff(task) ? "retrying" : TaskState[task.state]} />;
}

/** Shows a count. A zero is dimmed, and with `isAlarming` any other count is red. */
export function Tally({ count = 0, isAlarming }: { count?: number | bigint; isAlarming?: boolean }): JSX.Element {
  const tone = isAlarming ? "alarm" : undefined;
  return <span class={count ? tone : "quiet"}>{number(count)}</span>;
}

/** Shows how much of a limit is in use. It turns red when little is left. */
export function Meter(props: { label: string; used: number | bigint; limit: number | bigint }): JSX.Element {
  const share = props.limit ? Number(props.used) / Number(props.limit) : 1;
  return <meter aria-label={props.label} value={share} high={NEARLY_FULL} optimum={0} />;
}

/** Shows as much of a user's text as fits in two lines. */
export function Excerpt({ text }: { text: string | undefined }): JSX.Element | null {
  return text ? <span class="excerpt">{printable(text)}</span> : null;
}

/** Shows a value with a line of small print below it. */
export function withNote(main: string | JSX.Element, note: string): JSX.Element {
  return (
    <>
      {typeof main === "string" ? printable(main) : main}
      <small class="note">{printable(note)}</small>
    </>
  );
}

/** Shows a time relative to now. The exact time is in a tooltip, and with `exact` it is also shown as text. */
export function When({ time, exact }: { time: Timestamp | undefined; exact?: boolean }): JSX.Element {
  if (!time) return <span class="quiet">–</span>;
  const date = timestampDate(time);
  return (
    <time dateTime={date.toISOString()} title={EXACT_TIME.format(date)}>
      {fromNow(time)} {exact && <small class="note">{EXACT_TIME.format(date)}</small>}
    </time>
  );
}

/** The recent task counts of each queue. The page collects them itself, because the server keeps no history. */
const depths = new Map<string, readonly number[]>();

/** Blocked tasks are left out, because more workers would not make them go sooner. */
export function recordDepth({ name, stats }: Queue): void {
  const depth = stats ? Number(stats.tasks - stats.blocked) : 0;
  depths.set(name, [...(depths.get(name) ?? []), depth].slice(-SAMPLES));
}

export function DepthChart({ queue }: { queue: string }): JSX.Element {
  const seen = depths.get(queue) ?? [0];
  const samples = seen.length > 1 ? seen : [...seen, ...seen];
  const peak = Math.max(...samples);
  const line = samples
    .map((depth, index) => `${(index * WIDTH) / (samples.length - 1)},${HEIGHT * (1 - depth / (peak || 1))}`)
    .join(" ");
  return (
    <svg class={peak ? "chart" : "chart idle"} viewBox={`0 0 ${WIDTH} ${HEIGHT}`} preserveAspectRatio="none" role="img">
      <title>{`Between ${number(Math.min(...samples))} and ${number(peak)} tasks lately`}</title>
      <polygon points={`0,${HEIGHT} ${line} ${WIDTH},${HEIGHT}`} />
      <polyline points={line} />
    </svg>
  );
}
