import type { Member } from "../../core/workflows/member.js";
import type { Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import type { WorkflowTotals } from "../../store/workflow-tables.js";
import type { Ledger } from "../transaction/ledger.js";

/** Notices and waiters name a queue. Those of workflows have this in its place, which no queue is called. */
export const WORKFLOW_SCOPE = "";

/**
 * The workflows that one transaction has locked. The transaction changes them in place, and `save` then keeps the
 * totals, the storage account and the waiters in step with them.
 */
export class LockedWorkflows {
  readonly #tx: Transaction;
  readonly #byId = new Map<number, Workflow>();
  readonly #stored = new Map<number, string>();
  readonly #newMembers: Member[] = [];

  constructor(tx: Transaction, workflows: readonly Workflow[]) {
    this.#tx = tx;
    for (const workflow of workflows) {
      this.#byId.set(workflow.id, workflow);
      this.#stored.set(workflow.id, JSON.stringify(workflow));
    }
  }

  get all(): Workflow[] {
    return [...this.#byId.values()];
  }

  get(id: number): Workflow | undefined {
    return this.#byId.get(id);
  }

  add(workflow: Workflow): void {
    this.#byId.set(workflow.id, workflow);
  }

  /** Has `save` store a member that has no parents. */
  addMember(member: Member): void {
    this.#newMembers.push(member);
  }

  /**
   * Stores the changed workflows, and returns what that adds to the totals. It closes the ledger, because the totals are
   * the last thing that a transaction locks.
   */
  async save(ledger: Ledger): Promise<WorkflowTotals> {
    const tx = this.#tx;
    const change = { held: { finished: 0, failed: 0 }, settled: { finished: 0, failed: 0 } };
    const [changed, finished]: [Workflow[], string[]] = [[], []];
    for (const workflow of this.#byId.values()) {
      const isSettled = workflow.state !== "running" && workflow.liveOnFinishes === 0 && workflow.repair === null;
      workflow.settledAt = isSettled ? (workflow.settledAt ?? tx.now) : null;
      const stored = this.#stored.get(workflow.id);
      if (stored === JSON.stringify(workflow)) continue;
      const before = stored === undefined ? undefined : (JSON.parse(stored) as Workflow);
      if (before !== undefined) addTo(change, before, -1);
      addTo(change, workflow, +1);
      ledger.reserve((workflow.repair?.reservedBytes ?? 0) - (before?.repair?.reservedBytes ?? 0));
      if (before?.state === "running" && workflow.state !== "running") finished.push(workflow.name);
      changed.push(workflow);
    }
    if (this.#newMembers.length > 0) await tx.members.insert(this.#newMembers.splice(0), []);
    await ledger.close();
    if (changed.length > 0) await tx.workflows.put(changed);
    const hasChange = Object.values(change).some((bytes) => bytes.finished !== 0 || bytes.failed !== 0);
    if (hasChange) await tx.workflows.addToTotals(change);
    if (finished.length > 0) tx.addNotice({ queue: WORKFLOW_SCOPE, names: finished });
    return change;
  }
}

function addTo(totals: WorkflowTotals, { state, settledAt, bytes }: Workflow, sign: 1 | -1): void {
  if (state === "dropped") return;
  const total = settledAt === null ? totals.held : totals.settled;
  total.finished += sign * bytes.finished;
  total.failed += sign * bytes.failed;
}
