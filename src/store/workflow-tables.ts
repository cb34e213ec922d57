import { ON_FINISH_KEY } from "../core/tasks/task.js";
import type { Member, MemberState } from "../core/workflows/member.js";
import {
  deadlineOf,
  type EndedBytes,
  needsStep,
  type Workflow,
  type WorkflowState,
} from "../core/workflows/workflow.js";
import { columnList, type RowOf } from "./columns.js";

/** A change that a transaction has made to a workflow's task, and that the workflow has yet to take in. */
export type MemberChange = readonly [id: number, state: MemberState, keptSize: number];

/** The changes of one transaction to the tasks of one workflow. */
export interface WorkflowEvent {
  readonly workflowId: number;
  readonly changes: readonly MemberChange[];
}

/** The sums of all workflows' `bytes`. */
export interface WorkflowTotals {
  /** Those of the workflows that have not settled, which cannot be dropped. */
  readonly held: EndedBytes;
  readonly settled: EndedBytes;
}

/**
 * The workflows, and the events that wait for them. Only a transaction that has locked a workflow may change it, its
 * members or its edges. Any transaction may add an event.
 */
export interface WorkflowTable {
  /** Returns the workflows that exist, in any order. A number stands for an id, and a text for a name. */
  get(idsOrNames: readonly (number | string)[]): Promise<Workflow[]>;
  /** Does the same, and waits until it has locked them. */
  lock(idsOrNames: readonly (number | string)[]): Promise<Workflow[]>;
  /** Locks the workflows of the first `limit` events, and up to `limit` that need a step or have reached a deadline. */
  lockDue(limit: number): Promise<Workflow[]>;
  /** Locks the workflows that settled first. With "failed", it takes only those that have a failed task. */
  lockOldestSettled(holding: keyof EndedBytes, limit: number): Promise<Workflow[]>;
  /** Adds or replaces workflows. If another transaction has taken one of the names, this one runs again. */
  put(workflows: readonly Workflow[]): Promise<void>;
  /** Deletes workflows, with their events. */
  delete(ids: readonly number[]): Promise<void>;
  /** Returns the workflows whose ids are below `beforeId`, the newest first. */
  list(state: WorkflowState | undefined, beforeId: number, limit: number): Promise<Workflow[]>;
  /** Counts the workflows in a state up to `limit`, and returns the id of the oldest. */
  count(state: WorkflowState, limit: number): Promise<{ count: number; oldestId: number | null }>;
  addEvents(events: readonly WorkflowEvent[]): Promise<void>;
  /** Returns the first events. Those that concern one task are in the order in which they happened. */
  events(limit: number): Promise<(WorkflowEvent & { readonly id: number })[]>;
  deleteEvents(ids: readonly number[]): Promise<void>;
  totals(): Promise<WorkflowTotals>;
  addToTotals(change: WorkflowTotals): Promise<void>;
}

export type Edge = readonly [parentId: number, childId: number];

/** The workflows' members, and the edges between them. */
export interface MemberTable {
  insert(members: readonly Member[], edges: readonly Edge[]): Promise<void>;
  update(members: readonly Member[]): Promise<void>;
  /** Deletes members, with the edges from their parents. */
  delete(ids: readonly number[]): Promise<void>;
  /** Returns the members that exist, in any order. */
  get(ids: readonly number[]): Promise<Member[]>;
  /** Does the same by their keys. */
  find(workflowId: number, keys: readonly string[]): Promise<Member[]>;
  /** Returns the first members in a state whose ids are above `afterId`. */
  list(workflowId: number, state: MemberState, afterId: number, limit: number): Promise<Member[]>;
  pending(workflowId: number, limit: number): Promise<Member[]>;
  /**
   * Returns up to `limit` children with the ids of their parents: those of the first parent whose ids are above its
   * `afterId`, in order, then those of the next parent, and so on.
   */
  children(parents: readonly (readonly [id: number, afterId: number])[], limit: number): Promise<Relative[]>;
  /** Does the same in the other direction. */
  parents(children: readonly (readonly [id: number, afterId: number])[], limit: number): Promise<Relative[]>;
}

/** A member that was found as the parent or the child of another. */
export type Relative = readonly [ofId: number, member: Member];

// The rest of this file defines the tables' rows, which are the same in every database.

/** `details` has the whole workflow. The other columns repeat what it is searched by. */
export const WORKFLOW = [
  ["id", "bigint"],
  ["name", "text", "null"],
  ["state", "text"],
  ["due_at", "bigint", "null"],
  ["settled_at", "bigint", "null"],
  ["failed_bytes", "bigint"],
  ["details", "text"],
] as const;

/** The clause that makes an insert into `workflows` replace a workflow. It works in both databases. */
export const REPLACE_WORKFLOW = `ON CONFLICT (id) DO UPDATE
  SET ${WORKFLOW.slice(1)
    .map(([name]) => `${name} = excluded.${name}`)
    .join(", ")}`;

export function workflowRowOf(workflow: Workflow): RowOf<typeof WORKFLOW> {
  const { id, name, state, settledAt, bytes } = workflow;
  const [isDropped, dueAt] = [state === "dropped", needsStep(workflow) ? 0 : deadlineOf(workflow)];
  return [
    id,
    isDropped ? null : name,
    state,
    dueAt,
    isDropped ? null : settledAt,
    bytes.failed,
    JSON.stringify(workflow),
  ];
}

export function workflowOf([details]: readonly [string]): Workflow {
  return JSON.parse(details) as Workflow;
}

/** The conditions of the two indexes of settled workflows. */
export const IS_SETTLED: Readonly<Record<keyof EndedBytes, string>> = {
  finished: "settled_at IS NOT NULL",
  failed: "settled_at IS NOT NULL AND failed_bytes > 0",
};

export const EVENT = [
  ["id", "bigint"],
  ["workflow_id", "bigint"],
  ["changes", "text"],
] as const;

export function eventOf([id, workflowId, changes]: RowOf<typeof EVENT>): WorkflowEvent & { id: number } {
  return { id, workflowId, changes: JSON.parse(changes) as MemberChange[] };
}

export const TOTALS = [
  ["held_finished", "bigint"],
  ["held_failed", "bigint"],
  ["settled_finished", "bigint"],
  ["settled_failed", "bigint"],
] as const;

export function totalsRowOf({ held, settled }: WorkflowTotals): RowOf<typeof TOTALS> {
  return [held.finished, held.failed, settled.finished, settled.failed];
}

export function totalsOf(row: RowOf<typeof TOTALS>): WorkflowTotals {
  return { held: { finished: row[0], failed: row[1] }, settled: { finished: row[2], failed: row[3] } };
}

/** The columns of a member that change. `links` has its `parents` and its `passing`, which most members lack. */
export const MEMBER_STATUS = [
  ["state", "text"],
  ["kept_size", "integer"],
  ["is_pending", "boolean"],
  ["links", "text", "null"],
] as const;
export const MEMBER = [
  ["id", "bigint"],
  ["workflow_id", "bigint"],
  ["key", "text", "null"],
  ["queue", "text"],
  ["size", "integer"],
  ...MEMBER_STATUS,
] as const;
export const MEMBER_COLUMNS = columnList(MEMBER);
export type MemberRow = RowOf<typeof MEMBER>;

export function memberStatusOf({ state, keptSize, isPending, parents, passing }: Member): RowOf<typeof MEMBER_STATUS> {
  return [state, keptSize, Number(isPending), parents || passing ? JSON.stringify({ parents, passing }) : null];
}

/** A workflow may have had several `on_finish` tasks, so their keys are NULL, which a unique index allows. */
export function memberRowOf(member: Member): MemberRow {
  const { id, workflowId, key, queue, size } = member;
  return [id, workflowId, key === ON_FINISH_KEY ? null : key, queue, size, ...memberStatusOf(member)];
}

export function memberOf(row: readonly [...MemberRow, ...unknown[]]): Member {
  const [id, workflowId, key, queue, size, state, keptSize, isPending, links] = row;
  const { parents, passing }: Partial<Member> = links === null ? {} : JSON.parse(links);
  return {
    id,
    workflowId,
    key: key ?? ON_FINISH_KEY,
    queue,
    size,
    state: state as MemberState,
    keptSize,
    parents,
    passing,
    isPending: Boolean(isPending),
  };
}
