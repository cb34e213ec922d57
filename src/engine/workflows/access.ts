import { type Result, ServiceError, succeeded, toResult } from "../../core/errors.js";
import { type Caller, hasRole, isSameEmail } from "../../core/queues/principal.js";
import type { CountedQueue } from "../../core/queues/queue.js";
import { quote } from "../../core/text.js";
import { checkWorkflowName, unknownWorkflow, type Workflow } from "../../core/workflows/workflow.js";
import type { Transaction } from "../../store/store.js";
import { findQueues } from "../transaction/lookup.js";

// Who may see a workflow depends on what is stored in it, so the engine checks that, and not the API's guard.

/** A call on one workflow. */
export interface WorkflowCall {
  readonly name: string;
  readonly caller: Caller;
}

/** The queues of some workflows, as one transaction has read them. */
export class WorkflowQueues {
  readonly #queueNamed: (name: string) => CountedQueue;

  static async of(tx: Transaction, workflows: readonly Workflow[]): Promise<WorkflowQueues> {
    const names = workflows.flatMap(({ queues }) => queues.map((queue) => ({ queue })));
    return new WorkflowQueues(await findQueues(tx, names));
  }

  private constructor(queueNamed: (name: string) => CountedQueue) {
    this.#queueNamed = queueNamed;
  }

  /** Returns `undefined` for a queue that has been deleted. */
  find(name: string): CountedQueue | undefined {
    const queue: Result<CountedQueue> = toResult(() => this.#queueNamed(name));
    return succeeded(queue) ? queue : undefined;
  }

  isUser(caller: Caller, queueName: string): boolean {
    const queue = caller.admin ? undefined : this.find(queueName);
    return caller.admin || (queue !== undefined && hasRole(caller, "user", queue.settings.acl));
  }

  maySee(caller: Caller, workflow: Workflow): boolean {
    return mayControl(caller, workflow) || workflow.queues.some((queue) => this.isUser(caller, queue));
  }

  checkMaySee(caller: Caller, workflow: Workflow): void {
    if (this.maySee(caller, workflow)) return;
    const cause = `is neither the creator of workflow ${quote(workflow.name)} nor a user_email of one of its queues`;
    throw new ServiceError("PERMISSION_DENIED", `${quote(caller.email)} ${cause}`);
  }
}

function mayControl({ admin, email }: Caller, { creator }: Workflow): boolean {
  return admin || isSameEmail(email, creator);
}

/** `read` is `WorkflowTable.get` or `lock`. */
export async function findWorkflow(read: Transaction["workflows"]["get"], name: string): Promise<Workflow> {
  checkWorkflowName(name);
  const [workflow] = await read([name]);
  if (workflow === undefined) throw unknownWorkflow(name);
  return workflow;
}

/** Locks a workflow that the caller wants to cancel or retry. */
export async function lockToControl(tx: Transaction, { name, caller }: WorkflowCall): Promise<Workflow> {
  const workflow = await findWorkflow(tx.workflows.lock, name);
  if (mayControl(caller, workflow)) return workflow;
  const cause = `only an admin or its creator may cancel or retry workflow ${quote(name)}`;
  throw new ServiceError("PERMISSION_DENIED", `${cause}, and ${quote(caller.email)} is neither`);
}
