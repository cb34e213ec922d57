import { type EndStage, freshStatus, ON_FINISH_KEY, type Task, type TaskHead } from "../tasks/task.js";
import { quote } from "../text.js";

// A workflow has a record for each of its tasks, which is called a member. A member's parents are those in its `after`,
// and its children are those that have it in theirs. These functions are the rules by which a member waits.
//
// A member does not look at its parents. It counts how many are still live and how many have ended badly, and each
// parent passes a change of its own outlook on to its children. So a change costs the same however large the graph is,
// and a repair is only a change in the other direction.

/** A released member's task is waiting or leased. */
export type MemberState = "blocked" | "released" | EndStage;

/** What a member's state means for its children. */
export type Outlook = "live" | "completed" | "broken";

export const OUTLOOKS: Readonly<Record<MemberState, Outlook>> = {
  blocked: "live",
  released: "live",
  completed: "completed",
  failed: "broken",
  cancelled: "broken",
  skipped: "broken",
};

export const MEMBER_STATES = Object.keys(OUTLOOKS) as MemberState[];

/** What a member knows of its parents. */
export interface Parents {
  readonly count: number;
  /** If true, the member runs once its parents have ended in any way. */
  readonly always: boolean;
  live: number;
  broken: number;
  /** The first parent that was broken, and what began it, such as `"resize" failed`. */
  cause?: { readonly key: string; readonly root: string; readonly isSkipped: boolean };
}

/** A change of outlook that has not reached all of a member's children. */
export interface Passing {
  readonly from: Outlook;
  readonly to: Outlook;
  /** The children up to this id count `to`, and the others still count `from`. */
  afterId: number;
}

/** A transaction changes its own copy of a member in place. */
export interface Member {
  /** The id of its task. */
  readonly id: number;
  readonly workflowId: number;
  readonly key: string;
  readonly queue: string;
  readonly size: number;
  state: MemberState;
  /** What its task counts against the limit on finished tasks, once it has finished. */
  keptSize: number;
  readonly parents: Parents | undefined;
  passing: Passing | undefined;
  /** Whether a step has yet to pass its outlook on, or to skip it. */
  isPending: boolean;
}

export function newMember(
  workflowId: number,
  key: string,
  queue: string,
  { id, size, stage }: TaskHead,
  parents: Parents | undefined,
): Member {
  const state = stage === "blocked" ? stage : "released";
  return { id, workflowId, key, queue, size, state, keptSize: 0, parents, passing: undefined, isPending: false };
}

/** Returns a task as it waits for its release, after which it is not due before `eta`. */
export function blocked(task: Task, eta: number): Task {
  return { ...task, ...freshStatus(eta), stage: "blocked", due: task.createdAt };
}

export function released<Released extends TaskHead>(task: Released, now: number): Released {
  // A blocked task's `due` is when it was added. If that is its ETA too, it must not wait for a clock that has stepped back.
  const askedEta = task.eta > task.due ? task.eta : now;
  const eta = Math.max(askedEta, now + Math.max(0, task.extras?.workflow?.countdownMs ?? 0));
  return { ...task, stage: "waiting", due: eta, eta };
}

/** Returns the outlook that a new child of this member must count. Any change that is under way will reach it. */
export function outlookForNewChild({ passing, state }: Member): Outlook {
  return passing?.from ?? OUTLOOKS[state];
}

/** Adds a parent to a child's counts, or with -1 takes it out. */
export function countParent(parents: Parents, parent: Member, outlook: Outlook, sign: 1 | -1): void {
  if (outlook === "live") parents.live += sign;
  if (outlook !== "broken") return;
  if (parents.broken === 0) {
    const { key, state } = parent;
    const inherited = state === "skipped" ? parent.parents?.cause?.root : undefined;
    const root = inherited ?? `${quote(key)} ${state === "cancelled" ? "was cancelled" : "failed"}`;
    parents.cause = { key, root, isSkipped: inherited !== undefined };
  }
  parents.broken += sign;
}

/** Returns the state that the counts call for, in a member whose task has not been released or cancelled. */
export function stateCalledFor(parents: Parents | undefined): "blocked" | "released" | "skipped" {
  if (parents === undefined) return "released";
  if (parents.broken > 0 && !parents.always) return "skipped";
  return parents.live > 0 ? "blocked" : "released";
}

/** Says why a member was skipped, in words for a person. */
export function whySkipped({ parents }: Member): string {
  const { key = "", root = "", isSkipped = false } = parents?.cause ?? {};
  return isSkipped ? `it was skipped with ${quote(key)}, because ${root}` : `it was skipped because ${root}`;
}

/** Gives a member a new state, and notes that its children must hear of it. */
export function changeState(member: Member, state: MemberState): void {
  const [from, to] = [OUTLOOKS[member.state], OUTLOOKS[state]];
  member.state = state;
  if (from === to || member.key === ON_FINISH_KEY) return;
  // A change that has reached some children goes on to the end first, and `endPassing` then starts the next.
  if (!member.passing?.afterId) member.passing = passingFrom(member.passing?.from ?? from, member);
  member.isPending = member.passing !== undefined;
}

/** Notes that all of a member's children have counted the change that was under way. */
export function endPassing(member: Member): void {
  member.passing = member.passing && passingFrom(member.passing.to, member);
  member.isPending = member.passing !== undefined;
}

function passingFrom(from: Outlook, { state }: Member): Passing | undefined {
  return from === OUTLOOKS[state] ? undefined : { from, to: OUTLOOKS[state], afterId: 0 };
}
