import { ServiceError } from "../../core/errors.js";
import { overriddenRequest } from "../../core/push/http-target.js";
import { serviceOf } from "../../core/push/target.js";
import { ACL_CACHE_MS, type Caller, foldedEmail, hasRole } from "../../core/queues/principal.js";
import type { Queue } from "../../core/queues/queue.js";
import type { Clock } from "../../core/runtime/clock.js";
import type { PushRequest, Task } from "../../core/tasks/task.js";
import { quote } from "../../core/text.js";
import type { Transaction } from "../../store/store.js";

/** The services that may receive a request. Those in one inner list have the same address, and so are one app. */
export type Recipients = readonly (readonly string[])[];

export interface Routes {
  /** `request` must have its queue's overrides already. */
  recipientsOf(queue: Queue, request: PushRequest): Recipients;
}

/**
 * Decides where a task may make the server send a request, and with which of its queue's credentials. A service is
 * protected if every queue that has it as its target has an ACL. Only the writers of those queues may then reach it.
 *
 * A task keeps who enqueued it, so the same check serves the enqueue, each attempt and each redirect, under the routes
 * and the ACLs of that moment.
 */
export class SendRights {
  readonly #clock: Clock;
  readonly #principals: () => readonly Caller[];
  #queuesOfService = new Map<string, Queue[]>();
  #hasAnyAcl = false;
  #readAt = -Infinity;
  #changes = 0;
  /** Whether each of the principals is an admin. */
  #admins: { readonly of?: readonly Caller[]; readonly byEmail: ReadonlyMap<string, boolean> } = { byEmail: new Map() };
  /** The routes that are in force. */
  routes: Routes;

  constructor(clock: Clock, principals: () => readonly Caller[], routes: Routes) {
    this.#clock = clock;
    this.#principals = principals;
    this.routes = routes;
  }

  /** Reads the queues' targets and ACLs, unless they were read a moment ago. Call it before relying on `refusal`. */
  async refresh(tx: Transaction): Promise<void> {
    const now = this.#clock.now();
    if (this.#principals().length === 0 || (now >= this.#readAt && now < this.#readAt + ACL_CACHE_MS)) return;
    const changes = this.#changes;
    const queues = await tx.queues.all();
    if (changes !== this.#changes) return this.refresh(tx);
    this.#readAt = now;
    this.#queuesOfService = new Map();
    for (const queue of queues) {
      if (queue.deletedAt !== null || queue.settings.target === null) continue;
      // Taking a queue out of the file must neither open a service, nor keep it open.
      if (queue.origin === "dropped" && queue.settings.acl === null) continue;
      const service = serviceOf(queue.settings.target);
      this.#queuesOfService.set(service, [...this.#queuesOf(service), queue]);
    }
    this.#hasAnyAcl = [...this.#queuesOfService.values()].flat().some(({ settings }) => settings.acl !== null);
  }

  /** Makes the next `refresh` read the queues, because this server has changed one. */
  queuesChanged(): void {
    this.#changes++;
    this.#readAt = -Infinity;
  }

  /** Returns the request that is sent for a task, after those of its queue's overrides that it has a right to. */
  sentRequest(queue: Queue, request: PushRequest): PushRequest {
    const { httpTarget } = queue.settings;
    return httpTarget ? overriddenRequest(request, httpTarget, this.#senders(queue, request).length === 0) : request;
  }

  /** Throws unless a new task may be sent where it says. */
  check(queue: Queue, { request }: Task): void {
    const refusal = request && this.refusal(queue, this.sentRequest(queue, request));
    if (refusal) throw new ServiceError("PERMISSION_DENIED", refusal);
  }

  /** Returns an earlier caller with no more rights than it has now, or `undefined` if it is no longer a principal. */
  presentRightsOf(caller: Caller): Caller | undefined {
    const principals = this.#principals();
    if (principals.length === 0 || caller.email === "") return caller;
    if (this.#admins.of !== principals) {
      const adminsLast = principals.toSorted((a, b) => Number(a.admin) - Number(b.admin));
      this.#admins = {
        of: principals,
        byEmail: new Map(adminsLast.map(({ email, admin }) => [foldedEmail(email), admin])),
      };
    }
    const isAdmin = this.#admins.byEmail.get(foldedEmail(caller.email));
    return isAdmin === undefined ? undefined : { email: caller.email, admin: caller.admin && isAdmin };
  }

  /** Returns why the result of `sentRequest` may not be sent along `routes`, or `undefined` if it may. */
  refusal(queue: Queue, request: PushRequest, routes: Routes = this.routes): string | undefined {
    const senders = this.#hasAnyAcl ? this.#senders(queue, request) : [];
    if (senders.length === 0) return undefined;
    const { target } = queue.settings;
    for (const services of routes.recipientsOf(queue, request)) {
      // A task in the service's own queue passed that queue's ACL. It stays valid when its sender is taken off the ACL.
      if (target !== null && services.includes(serviceOf(target))) continue;
      const queues = services.flatMap((service) => this.#queuesOf(service));
      if (queues.length === 0) continue;
      const denied = senders.find((sender) => !queues.some(({ settings }) => hasRole(sender, "writer", settings.acl)));
      if (denied === undefined) continue;
      const service = services.find((each) => this.#queuesOfService.has(each));
      const alias = services.find((each) => each !== service);
      const shared = alias === undefined ? "" : `, whose address the service ${alias} shares`;
      const who = request.sender ? quote(denied.email) : "some writer of this queue, who may have enqueued the task,";
      return `only the writers of its queues may send to the service ${service}${shared}, and ${who} is not one`;
    }
    return undefined;
  }

  #queuesOf(service: string): Queue[] {
    return this.#queuesOfService.get(service) ?? [];
  }

  /**
   * Returns those who may have enqueued a task, apart from admins. A task that was stored by version 0.2.0 or earlier
   * does not say, so it may be from any writer of its queue.
   */
  #senders(queue: Queue, { sender }: PushRequest): readonly Caller[] {
    const principals = this.#principals();
    if (principals.length === 0 || queue.holdsCronJobs) return [];
    const senders = sender ? [sender] : principals.filter((each) => hasRole(each, "writer", queue.settings.acl));
    return senders.filter(({ admin }) => !admin);
  }
}
