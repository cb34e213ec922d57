// Folds a workflow's tasks into few enough boxes to draw.

import type { Task } from "../../../gen/leasehold/v1/task_pb.js";

/** Up to this many siblings, or tasks in a row, get a box each. */
const MAX_UNFOLDED = 4;

/** A larger graph would be slow to lay out, and nobody could read it. */
const MAX_BOXES = 60;
const MAX_EDGES = 150;

export interface Box {
  /** The key of its first task. */
  readonly id: string;
  readonly tasks: readonly Task[];
  /** Whether its tasks run one after another. Otherwise they are siblings. */
  readonly isChain: boolean;
  /** The ids of the boxes with a task that one of its own comes after. */
  readonly parents: readonly string[];
}

/** Returns the first boxes, each after its parents. `tasks` must be in the order in which they were added. */
export function foldIntoBoxes(tasks: readonly Task[]): Box[] {
  const groups = groupSiblings(tasks).flatMap(unfoldIfFew);
  const siblings = boxesOf(groups, () => false);
  const chains = groupChains(siblings).flatMap(unfoldIfFew);
  const firstOfChains = new Set(chains.flatMap((chain) => (chain.length > 1 ? (chain[0]?.id ?? []) : [])));
  const boxes = boxesOf(
    chains.map((chain) => chain.flatMap((box) => box.tasks)),
    (id) => firstOfChains.has(id),
  );
  let edges = 0;
  return boxes.slice(0, MAX_BOXES).filter(({ parents }) => {
    edges += parents.length;
    return edges <= MAX_EDGES;
  });
}

function unfoldIfFew<Item>(group: Item[]): Item[][] {
  return group.length > MAX_UNFOLDED ? [group] : group.map((item) => [item]);
}

/**
 * Tasks are siblings if they are in one queue and their parents are in the same groups. So a thousand pipelines that
 * run side by side fold into one group for each step.
 */
function groupSiblings(tasks: readonly Task[]): Task[][] {
  const groups = new Map<string, { readonly index: number; readonly tasks: Task[] }>();
  const groupOfKey = new Map<string, number>();
  for (const task of tasks) {
    const parents = new Set(task.workflowAfter.map((key) => groupOfKey.get(key)));
    const likeness = `${task.queue} ${[...parents].sort()}`;
    const group = groups.get(likeness) ?? { index: groups.size, tasks: [] };
    groups.set(likeness, group);
    group.tasks.push(task);
    groupOfKey.set(task.workflowKey, group.index);
  }
  return [...groups.values()].map((group) => group.tasks);
}

/** A single task continues a chain if it has one parent, which is a single task with no other child. */
function groupChains(boxes: readonly Box[]): Box[][] {
  const children = new Map<string, number>();
  for (const id of boxes.flatMap(({ parents }) => parents)) children.set(id, (children.get(id) ?? 0) + 1);
  const chains: Box[][] = [];
  const chainEndingAt = new Map<string, Box[]>();
  for (const box of boxes) {
    const isSingle = box.tasks.length === 1;
    const [parent = "", ...others] = box.parents;
    const mayContinue = isSingle && others.length === 0 && children.get(parent) === 1;
    const chain = (mayContinue && chainEndingAt.get(parent)) || [];
    if (chain.length === 0) chains.push(chain);
    chain.push(box);
    if (isSingle) chainEndingAt.set(box.id, chain);
  }
  return chains;
}

function boxesOf(groups: readonly Task[][], isChain: (id: string) => boolean): Box[] {
  const idOf = (tasks: readonly Task[]): string => tasks[0]?.workflowKey ?? "";
  const boxOfKey = new Map(groups.flatMap((tasks) => tasks.map(({ workflowKey }) => [workflowKey, idOf(tasks)])));
  return groups.map((tasks) => {
    const id = idOf(tasks);
    const parents = new Set(tasks.flatMap(({ workflowAfter }) => workflowAfter.map((key) => boxOfKey.get(key) ?? id)));
    parents.delete(id);
    return { id, tasks, isChain: isChain(id), parents: [...parents] };
  });
}
