import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type EdgeLabel, Graph, type GraphLabel, layout, type NodeLabel, type Point } from "@dagrejs/dagre";
import type { ComponentChildren, JSX } from "preact";
import { useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import { type Task, TaskState } from "../../../gen/leasehold/v1/task_pb.js";
import type { OnFinishStatus, Workflow } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { counted, number } from "../../core/text.js";
import { hasCode } from "../api.js";
import { href } from "../page-state.js";
import { Empty, Panel, Progress } from "../parts/layout.js";
import { When } from "../parts/values.js";
import { usePoll } from "../poll.js";
import { type Box, foldIntoBoxes } from "./boxes.js";
import { type Reading, readTasks } from "./task-reader.js";
import { TaskLink, WorkflowTaskTable } from "./tasks.js";

/** A box takes the colour of the first of these that one of its tasks has, and lists its tasks in this order. */
const STATES_BY_URGENCY = [
  TaskState.FAILED,
  TaskState.LEASED,
  TaskState.DUE,
  TaskState.SCHEDULED,
  TaskState.CANCELLED,
  TaskState.SKIPPED,
  TaskState.BLOCKED,
  TaskState.COMPLETED,
];

const LISTED_TASKS = 10;

/** These are in pixels, and workflows.css fits a box's lines into them. */
const BOX = { width: 184, padding: 20, lineHeight: 20 } as const;

/** No key has a space, so these ids are free. */
const ON_FINISH = "on finish";
const NOT_DRAWN = "not drawn";

interface Node {
  readonly id: string;
  readonly parents: readonly string[];
  readonly classes: string;
  readonly lines: readonly ComponentChildren[];
}

export function WorkflowGraph({ workflow }: { workflow: Workflow }): JSX.Element {
  const latest = useRef<{ workflow: Workflow; reading?: Reading }>({ workflow }).current;
  latest.workflow = workflow;
  const polled = usePoll(async () => {
    latest.reading = await readTasks(latest.workflow, latest.reading);
    return latest.reading;
  }, [workflow.state]);
  const reading = polled.data;
  const boxes = useMemo(() => foldIntoBoxes(reading?.tasks ?? []), [reading]);
  const [openId, setOpenId] = useState<string>();
  const opened = boxes.find(({ id }) => id === openId);

  const drawn = boxes.reduce((sum, { tasks }) => sum + tasks.length, 0);
  const notDrawn = reading?.isCut ? workflow.total - drawn : (reading?.tasks.length ?? 0) - drawn;
  const nodes = boxes.map((box) => boxNode(box, box === opened, () => setOpenId(box === opened ? undefined : box.id)));
  if (notDrawn > 0) nodes.push(notDrawnNode(notDrawn));
  if (workflow.onFinish) nodes.push(onFinishNode(workflow.onFinish, nodes));

  const scope = reading && (
    <small>
      {notDrawn > 0 && `It shows ${number(drawn)} of ${counted(drawn + notDrawn, "task")}. `}
      Updated <When time={timestampFromMs(Math.min(reading.time, Date.now()))} />
    </small>
  );
  return (
    <Panel title="Graph" tools={scope}>
      {/* The enclosing view already shows an "unavailable" error. */}
      <Progress of={hasCode(polled.error, "unavailable") ? { data: reading } : polled} />
      {reading && (nodes.length > 0 ? <Drawing nodes={nodes} /> : <Empty title="This workflow has no tasks" />)}
      {opened && <BoxTasks box={opened} />}
    </Panel>
  );
}

function boxNode({ id, tasks, parents, isChain }: Box, isOpen: boolean, toggle: () => void): Node {
  const [first, last] = [tasks[0] as Task, tasks.at(-1) as Task];
  const counts = STATES_BY_URGENCY.map((state) => ({
    state,
    count: tasks.filter((task) => task.state === state).length,
  })).filter(({ count }) => count > 0);
  const tone = wordFor(counts[0]?.state ?? first.state);
  const queues = [...new Set(tasks.map(({ queue }) => queue))].filter(Boolean).join(", ");
  const queueLine = queues ? [smallLine(`in ${queues}`)] : [];
  if (tasks.length === 1)
    return {
      id,
      parents,
      classes: tone,
      lines: [<TaskLink key={id} task={first} />, ...queueLine, stateLine(first.state)],
    };
  const title = (
    <button type="button" aria-expanded={isOpen} onClick={toggle}>
      {counted(tasks.length, "task")}
      {isChain && " in a row"}
    </button>
  );
  const keys = smallLine(`${first.workflowKey} … ${last.workflowKey}`);
  const states = counts.map(({ state, count }) => stateLine(state, count));
  return { id, parents, classes: `folded ${tone}`, lines: [title, keys, ...queueLine, ...states] };
}

function notDrawnNode(count: number): Node {
  const lines = [<b key="count">{counted(count, "more task")}</b>, smallLine("not drawn")];
  return { id: NOT_DRAWN, parents: [], classes: "absent", lines };
}

/** `on_finish` waits for every task, so it is drawn after each box that nothing else comes after. */
function onFinishNode({ queue, name, state }: OnFinishStatus, others: readonly Node[]): Node {
  const followed = new Set(others.flatMap(({ parents }) => parents));
  const title = <a href={href({ queue, task: name })}>on_finish</a>;
  return {
    id: ON_FINISH,
    parents: others.map(({ id }) => id).filter((id) => !followed.has(id)),
    classes: wordFor(state),
    lines: [
      title,
      smallLine(`in ${queue}`),
      stateLine(state, undefined, state === TaskState.DUE ? "released" : undefined),
    ],
  };
}

function wordFor(state: TaskState): string {
  return TaskState[state].toLowerCase();
}

function smallLine(text: string): JSX.Element {
  return <small title={text}>{text}</small>;
}

function stateLine(state: TaskState, count?: number, word = wordFor(state)): JSX.Element {
  return <span class={`state ${wordFor(state)}`}>{count === undefined ? word : `${number(count)} ${word}`}</span>;
}

function arrange(nodes: readonly Node[]): Graph<GraphLabel, NodeLabel, EdgeLabel> {
  const graph = new Graph<GraphLabel, NodeLabel, EdgeLabel>();
  graph.setGraph({ rankdir: "LR", nodesep: 20, ranksep: 48 });
  // The library keeps nodes in plain objects, so it gets their positions, and never a key such as "__proto__".
  const positions = new Map(nodes.map(({ id }, index) => [id, String(index)]));
  for (const [index, { parents, lines }] of nodes.entries()) {
    graph.setNode(String(index), { width: BOX.width, height: BOX.padding + lines.length * BOX.lineHeight });
    for (const parent of parents) graph.setEdge(positions.get(parent) as string, String(index), {});
  }
  return layout(graph);
}

/** The boxes are HTML, so that they have ordinary links and text. Only the arrows behind them are SVG. */
function Drawing({ nodes }: { nodes: readonly Node[] }): JSX.Element {
  const shape = JSON.stringify(nodes.map(({ id, parents, lines }) => [id, parents, lines.length]));
  const graph = useMemo(() => arrange(nodes), [shape]);
  const { width = 0, height = 0 } = graph.graph();
  // The graph's size covers only its boxes, and an arrow may pass above or below them all.
  const levels = graph.edges().flatMap((edge) => graph.edge(edge).points?.map(({ y }) => y) ?? []);
  const marginBlock = `${-Math.min(0, ...levels)}px ${Math.max(height, ...levels) - height}px`;
  const frame = useRef<HTMLDivElement>(null);
  // A graph that is taller than its frame opens at its first box.
  useLayoutEffect(() => frame.current?.scrollTo(0, (graph.node("0").y ?? 0) - frame.current.clientHeight / 2), []);
  return (
    <div class="graph" ref={frame}>
      <div style={{ width: `${width}px`, height: `${height}px`, marginBlock }}>
        <svg width={width} height={height} aria-hidden="true">
          <marker id="arrow" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto">
            <polygon points="0,0 8,4 0,8" />
          </marker>
          {graph.edges().map((edge) => (
            <path
              key={`${edge.v} ${edge.w}`}
              d={curve(graph.node(edge.v), graph.edge(edge).points ?? [], graph.node(edge.w))}
              marker-end="url(#arrow)"
            />
          ))}
        </svg>
        <ol>
          {nodes.map(({ id, classes, lines }, index) => (
            <li key={id} class={`box ${classes}`} style={placeOf(graph.node(String(index)))}>
              {lines}
            </li>
          ))}
        </ol>
      </div>
    </div>
  );
}

function placeOf({ x = 0, y = 0, width, height }: NodeLabel): JSX.CSSProperties {
  return { left: `${x - width / 2}px`, top: `${y - height / 2}px`, width: `${width}px`, height: `${height}px` };
}

/** An arrow leaves a box on the right and enters one on the left. It runs level through each column that it passes. */
function curve(from: NodeLabel, route: readonly Point[], to: NodeLabel): string {
  // The route has a point on each box, and between those it has one for each gap and one for each column, in turn.
  const passed = route.slice(1, -1).filter((_, index) => index % 2 === 1);
  const half = BOX.width / 2;
  let { x = 0, y = 0 } = from;
  let path = `M${x + half},${y}`;
  for (const [index, next] of [...passed, { x: to.x ?? 0, y: to.y ?? 0 }].entries()) {
    const middle = (x + next.x) / 2;
    path += ` C${middle},${y} ${middle - 12},${next.y} ${next.x - half},${next.y}`;
    if (index < passed.length) path += ` H${next.x + half}`;
    ({ x, y } = next);
  }
  return path;
}

function BoxTasks({ box: { tasks } }: { box: Box }): JSX.Element {
  const urgency = ({ state }: Task): number => STATES_BY_URGENCY.indexOf(state);
  const listed = [...tasks].sort((a, b) => urgency(a) - urgency(b)).slice(0, LISTED_TASKS);
  return (
    <>
      <WorkflowTaskTable tasks={listed} />
      {listed.length < tasks.length && (
        <footer>
          {listed.length} of this box's {counted(tasks.length, "task")}, with failed and running ones first
        </footer>
      )}
    </>
  );
}
