import { MIB } from "../../core/limits.js";
import {
  changeState,
  countParent,
  endPassing,
  type Member,
  type MemberState,
  type Parents,
  type Passing,
} from "../../core/workflows/member.js";
import { countMember, nextStateOf, type Repair, type Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { MemberChange } from "../../store/workflow-tables.js";
import type { LockedWorkflows } from "./locked-workflows.js";

/**
 * The bounds of one step. `bytes` is the size of all the tasks that it decides on. Each round goes one level deeper, and
 * costs a query. What is left stays pending for the next step. Tests lower the bounds, to stop a step at any point.
 */
export const STEP = {
  events: 100,
  changes: 2000,
  edges: 250,
  bytes: 8 * MIB,
  rounds: 200,
  pendingMembers: 250,
  chores: 250,
};

/**
 * The members that one step has read, with its changes to them. It works out which tasks are to be released, skipped or
 * blocked again, and touches no task itself. That way the step knows all its queues before it locks any.
 */
export class Graph {
  /** The members whose tasks have to follow a decision, each with the state that it had before. */
  readonly decided = new Map<Member, MemberState>();
  readonly #tx: Transaction;
  readonly #workflows: LockedWorkflows;
  readonly #members = new Map<number, Member>();
  readonly #changed = new Set<Member>();
  readonly #pending = new Set<Member>();
  /** The workflows that may have pending members which this step has not read. */
  readonly #partlyRead = new Set<Workflow>();
  #decidedBytes = 0;

  constructor(tx: Transaction, workflows: LockedWorkflows) {
    this.#tx = tx;
    this.#workflows = workflows;
  }

  workflowOf({ workflowId }: Member): Workflow {
    return this.#workflows.get(workflowId) as Workflow;
  }

  /** Returns this step's copy of a member that has been read from the store. */
  own(stored: Member): Member {
    if (!this.#members.has(stored.id)) this.#members.set(stored.id, stored);
    return this.#members.get(stored.id) as Member;
  }

  /** Takes in what has happened to tasks. */
  async apply(changes: readonly MemberChange[]): Promise<void> {
    const unread = changes.map(([id]) => id).filter((id) => !this.#members.has(id));
    if (unread.length > 0) for (const member of await this.#tx.members.get(unread)) this.own(member);
    for (const [id, state, keptSize] of changes) {
      const member = this.#members.get(id);
      // A step that cancels a task tells its member at once, and so overtakes any events of the task that are waiting.
      const isOutdated = member?.state === "cancelled" && state !== "cancelled";
      if (member !== undefined && !isOutdated) this.setState(member, state, keptSize);
    }
  }

  setState(member: Member, state: MemberState, keptSize = member.keptSize): void {
    const workflow = this.workflowOf(member);
    countMember(workflow, member, -1);
    changeState(member, state);
    member.keptSize = keptSize;
    countMember(workflow, member, +1);
    workflow.activeAt = this.#tx.now;
    this.#changed.add(member);
    this.#track(member);
  }

  /** Gives a member a state that its task has yet to follow. */
  decide(member: Member, state: MemberState): void {
    if (!this.decided.has(member)) {
      this.decided.set(member, member.state);
      this.#decidedBytes += member.size;
    }
    this.setState(member, state);
  }

  /** Passes the members' changes on to their children, and theirs in turn, as far as one step may. */
  async passOn(): Promise<void> {
    await this.#readPending();
    await this.#reviewAfterRepairs();
    await this.#reviewSkipped();
    let edgesLeft = STEP.edges;
    for (let round = 0; round < STEP.rounds && this.#pending.size > 0 && edgesLeft > 0 && this.#hasRoom; round++) {
      edgesLeft -= await this.#round(edgesLeft);
    }
    this.#markWorkflows();
  }

  async save(deleted: readonly Member[]): Promise<void> {
    this.#markWorkflows();
    for (const member of deleted) this.#changed.delete(member);
    if (this.#changed.size > 0) await this.#tx.members.update([...this.#changed]);
  }

  get #hasRoom(): boolean {
    return this.#decidedBytes < STEP.bytes;
  }

  async #readPending(): Promise<void> {
    const workflows = this.#workflows.all.filter((workflow) => workflow.hasPendingMembers && follows(workflow));
    const limit = Math.ceil(STEP.pendingMembers / workflows.length);
    const found = await Promise.all(workflows.map(({ id }) => this.#tx.members.pending(id, limit)));
    for (const member of found.flat().map((stored) => this.own(stored))) {
      if (!this.#hasRoom) this.#partlyRead.add(this.workflowOf(member));
      else if (member.isPending) {
        member.isPending = member.passing !== undefined;
        this.#changed.add(member);
        this.#track(member);
        this.#review(member);
      }
    }
    for (const [index, workflow] of workflows.entries())
      if (found[index]?.length === limit) this.#partlyRead.add(workflow);
  }

  async #reviewAfterRepairs(): Promise<void> {
    const workflows = this.#workflows.all.filter(({ repair, reviewAfterId }) => !repair && reviewAfterId !== undefined);
    const limit = Math.ceil(STEP.pendingMembers / workflows.length);
    for (const workflow of workflows) {
      const found = await this.#tx.members.list(workflow.id, "blocked", workflow.reviewAfterId as number, limit);
      for (const stored of found) {
        if (!this.#hasRoom) return;
        if (stored.parents?.always) this.#review(this.own(stored));
        workflow.reviewAfterId = stored.id;
      }
      if (found.length < limit) workflow.reviewAfterId = undefined;
    }
  }

  async #reviewSkipped(): Promise<void> {
    const workflows = this.#workflows.all.filter(({ repair }) => repair?.skippedAfterId !== undefined);
    const limit = Math.ceil(STEP.pendingMembers / workflows.length);
    for (const workflow of workflows) {
      const repair = workflow.repair as Repair;
      const found = await this.#tx.members.list(workflow.id, "skipped", repair.skippedAfterId as number, limit);
      for (const stored of found) {
        if (!this.#hasRoom) return;
        this.#review(this.own(stored));
        repair.skippedAfterId = stored.id;
      }
      if (found.length < limit) repair.skippedAfterId = undefined;
    }
  }

  /** Returns how many edges it has followed. */
  async #round(limit: number): Promise<number> {
    // A member that has already taken up a whole step goes last, so that small workflows do not wait for it.
    const inTurn = [...this.#pending].map((parent) => ({ parent, passing: parent.passing as Passing }));
    inTurn.sort((a, b) => Math.sign(a.passing.afterId) - Math.sign(b.passing.afterId));
    const asked = inTurn.map(({ parent, passing }) => [parent.id, passing.afterId] as const);
    const children = await this.#tx.members.children(asked, limit);
    let followed = 0;
    for (const { parent } of inTurn) {
      // An earlier parent of this round may have changed this one, and even have changed it back.
      const { passing } = parent;
      for (let next = children[followed]; next?.[0] === parent.id; next = children[++followed]) {
        if (!this.#hasRoom) return followed;
        if (passing !== undefined) this.#passTo(this.own(next[1]), parent, passing);
      }
      if (followed === limit) break;
      endPassing(parent);
      this.#track(parent);
    }
    return followed;
  }

  #passTo(child: Member, parent: Member, passing: Passing): void {
    const parents = child.parents as Parents;
    countParent(parents, parent, passing.from, -1);
    countParent(parents, parent, passing.to, +1);
    passing.afterId = child.id;
    this.#changed.add(child);
    this.#review(child);
  }

  #review(member: Member): void {
    const workflow = this.workflowOf(member);
    // A repair that a quota has stopped restores no more, or it would offer the same task again in every step.
    const mayReturn = member.state === "skipped" && !workflow.hasUnrestored;
    if (member.state !== "blocked" && !mayReturn) return;
    const state = nextStateOf(workflow, member.id, member.parents);
    if (state !== member.state) this.decide(member, state);
  }

  #track(member: Member): void {
    if (member.passing !== undefined && follows(this.workflowOf(member))) this.#pending.add(member);
    else this.#pending.delete(member);
  }

  #markWorkflows(): void {
    for (const workflow of this.#workflows.all) workflow.hasPendingMembers = this.#partlyRead.has(workflow);
    for (const member of this.#pending) this.workflowOf(member).hasPendingMembers = true;
  }
}

/** In a cancelled workflow no task follows from another: they are all cancelled, and none is skipped or released. */
function follows({ isCancelled, state }: Workflow): boolean {
  return !isCancelled && state !== "dropped";
}
