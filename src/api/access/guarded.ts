import type { DescMethod } from "@bufbuild/protobuf";
import type { Duration } from "@bufbuild/protobuf/wkt";
import { type Result, ServiceError } from "../../core/errors.js";
import { type Caller, hasRole, isSameEmail, type Role } from "../../core/queues/principal.js";
import { Cancellation } from "../../core/runtime/cancellation.js";
import type { Log } from "../../core/runtime/log.js";
import { checkBatchSize } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import {
  type Call,
  queueName,
  type ServedService,
  type StreamCall,
  type StreamHandler,
  type UnaryHandler,
} from "../service.js";
import { msOf } from "../time.js";
import type { Authenticator } from "./access.js";
import type { Acls } from "./acls.js";
import { type AdminLog, adminLog } from "./admin-log.js";
import { type QueueRule, type Rule, ruleOf } from "./rules.js";

type Request = Parameters<UnaryHandler>[0];
type UnaryResult = ReturnType<UnaryHandler>;
type Items = readonly { readonly queue: string }[];

/**
 * Wraps a service so that each method checks its access rule first, and logs the admin actions that it lets through.
 * Throws if a method has no rule.
 */
export function guarded(service: ServedService, access: Authenticator, acls: Acls, log: Log): ServedService {
  const handlers: Record<string, UnaryHandler> = {};
  const streams: Record<string, StreamHandler> = {};
  for (const method of service.descriptor.methods) {
    const guard = new Guard(method, access, acls, log);
    const name = method.localName;
    const [handler, stream] = [service.handlers[name], service.streams[name]];
    if (handler !== undefined) handlers[name] = (request, call) => guard.unary(handler, request, call);
    if (stream !== undefined) streams[name] = (request, call) => guard.stream(stream, request, call);
  }
  return { descriptor: service.descriptor, handlers, streams };
}

/** Enforces the access rule of one method. */
class Guard {
  readonly #method: DescMethod;
  readonly #rule: Rule;
  readonly #access: Authenticator;
  readonly #acls: Acls;
  readonly #adminLog: AdminLog | undefined;

  constructor(method: DescMethod, access: Authenticator, acls: Acls, log: Log) {
    this.#method = method;
    this.#rule = ruleOf(method);
    this.#access = access;
    this.#acls = acls;
    const action = "action" in this.#rule ? this.#rule.action : undefined;
    this.#adminLog = action && adminLog(log, method, action);
  }

  async unary(unlogged: UnaryHandler, request: Request, unchecked: Call): UnaryResult {
    const caller = this.#checkCaller(unchecked);
    // The spread comes last, because V8 is slow to add a field to an object that began as a copy.
    const call = { caller, ...unchecked };
    const handler = this.#adminLog?.unary(unlogged, caller) ?? unlogged;
    const rule = this.#rule;
    switch (rule.kind) {
      case "principal":
        return isLongPoll(request) ? this.#longPoll(handler, request, call, undefined) : handler(request, call);
      case "admin":
        return handler(request, call).finally(() => this.#acls.changed());
      case "items": {
        if (caller.admin) return handler(request, call);
        const itemErrors = await this.#checkItems(caller, rule.role, "requests", rule.itemsOf(request));
        return handler(request, { itemErrors, ...call });
      }
      case "queue": {
        const owner = caller.admin ? undefined : await checkQueueRule(this.#acls, caller, rule, request);
        const items = rule.itemsOf?.(request) ?? [];
        // A lease request that has items does not wait, whatever its `wait`.
        if (items.length === 0 && isLongPoll(request))
          return this.#longPoll(handler, request, { owner, ...call }, rule);
        if (owner !== undefined) return handler(request, { owner, ...call });
        if (items.length === 0 || caller.admin) return handler(request, call);
        return handler(request, { ...call, itemErrors: await this.#checkItems(caller, rule.role, "delete", items) });
      }
    }
  }

  /** Checks access again before each message, so that the stream ends when the caller loses its token or its role. */
  async *stream(unlogged: StreamHandler, request: Request, call: StreamCall): ReturnType<StreamHandler> {
    const check = async (): Promise<void> => {
      const caller = this.#checkCaller(call);
      if (this.#rule.kind === "queue") await checkQueueRule(this.#acls, caller, this.#rule, request);
    };
    await check();
    const handler = this.#adminLog?.stream(unlogged, this.#checkCaller(call)) ?? unlogged;
    const messages = handler(request, call)[Symbol.asyncIterator]();
    let accessError: unknown;
    // If the caller stops reading, the check before each message never runs, and the handler keeps its resources, such
    // as a backup. So access is also reviewed whenever it may have changed.
    const review = (): Promise<void> =>
      check().catch((error: unknown) => {
        accessError = error;
        messages.return?.().catch(() => {});
      });
    const unwatch = this.#acls.watch(review, { polls: false });
    try {
      for await (const message of { [Symbol.asyncIterator]: () => messages }) {
        await check();
        yield message;
      }
      if (accessError !== undefined) throw accessError;
    } finally {
      unwatch();
    }
  }

  #checkCaller({ authorization }: Call): Caller {
    const caller = this.#access.authenticate(authorization);
    if (this.#rule.kind === "admin" && !caller.admin) {
      throw denied(`${this.#method.name} is for admins, and ${quote(caller.email)} is not one`);
    }
    return caller;
  }

  #checkItems(caller: Caller, role: Role, field: string, items: Items): Promise<Result<undefined>[]> {
    checkBatchSize(field, items.length);
    const queues = items.map(({ queue }) => queueName(queue));
    return checkRoles(this.#acls, caller, role, queues);
  }

  /** Runs a long poll, and ends it as soon as the caller loses its token or its role. */
  async #longPoll(handler: UnaryHandler, request: Request, call: Call, rule: QueueRule | undefined): UnaryResult {
    const ended = new Cancellation();
    const abort = (): void => ended.abort();
    let accessError: ServiceError | undefined;
    const review = async (): Promise<void> => {
      try {
        const caller = this.#checkCaller(call);
        // A call that began with a user's rights must not go on with those of a mere writer.
        const allowsOwner = call.owner !== undefined;
        if (rule !== undefined) await checkQueueRule(this.#acls, caller, { ...rule, allowsOwner }, request);
      } catch (error) {
        // Any other error comes from the store. It is ignored here, because the handler gets the same error.
        if (!(error instanceof ServiceError && ["UNAUTHENTICATED", "PERMISSION_DENIED"].includes(error.reason))) return;
        accessError = error;
        abort();
      }
    };
    if (call.signal.aborted) abort();
    call.signal.addEventListener("abort", abort);
    const unwatch = this.#acls.watch(review, { polls: !this.#access.isOpen });
    try {
      const response = await handler(request, { ...call, signal: ended });
      // Tasks that were leased before the caller lost access are still returned. Otherwise nobody could work on them
      // until their leases expired.
      if (accessError !== undefined && !(response as { tasks?: unknown[] }).tasks?.length) throw accessError;
      return response;
    } finally {
      unwatch();
      call.signal.removeEventListener("abort", abort);
    }
  }
}

function isLongPoll(request: Request): boolean {
  return (msOf((request as { wait?: Duration }).wait) ?? 0) > 0;
}

/** Returns, for each queue in order, `undefined` if the caller has the role there, or else the error. */
async function checkRoles(
  acls: Acls,
  caller: Caller,
  role: Role,
  queues: readonly string[],
): Promise<Result<undefined>[]> {
  return (await acls.of(queues)).map((acl, index) => {
    if (acl instanceof ServiceError) return acl;
    if (hasRole(caller, role, acl)) return undefined;
    return denied(`${quote(caller.email)} is not a ${role}_email in the acl of queue ${quote(queues[index] ?? "")}`);
  });
}

/** Throws unless the rule allows the call. Returns the caller's address if it is allowed only on its own tasks. */
async function checkQueueRule(
  acls: Acls,
  caller: Caller,
  rule: QueueRule,
  request: unknown,
): Promise<string | undefined> {
  if (caller.admin) return undefined;
  const queues = [rule.queueOf(request)];
  const [denial] = await checkRoles(acls, caller, rule.role, queues);
  if (denial && rule.allowsOwner && !(await checkRoles(acls, caller, "writer", queues))[0]) return caller.email;
  if (denial) throw denial;
  const signed = rule.signsFor?.(request).find((email) => !isSameEmail(email, caller.email));
  if (signed !== undefined) {
    throw denied(`only an admin may have a request signed for ${quote(signed)}; this is ${quote(caller.email)}`);
  }
  return undefined;
}

function denied(detail: string): ServiceError {
  return new ServiceError("PERMISSION_DENIED", detail);
}
