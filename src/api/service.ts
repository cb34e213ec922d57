import type { DescMessage, DescService, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import type { UnreadBytes } from "../backpressure/response-budget.js";
import { ServiceError } from "../core/errors.js";
import { type Caller, hasRole } from "../core/queues/principal.js";
import { DEFAULT_QUEUE, type Queue } from "../core/queues/queue.js";
import type { CancelSignal } from "../core/runtime/cancellation.js";
import type { Log } from "../core/runtime/log.js";

/** What a handler knows of its call, whichever transport the call came over. */
export interface Call {
  /** Aborted when the caller has disconnected or has cancelled the call. */
  readonly signal: CancelSignal;
  /** The `authorization` header, as the caller sent it. */
  readonly authorization: string | undefined;
  /** The size of the encoded request. A transport must give it for a long poll, because a large one may not wait. */
  readonly requestBytes?: number;
  /** Who is calling. The access guard adds it to every unary call. */
  readonly caller?: Caller;
  /** The caller's e-mail address, if it may act only on its own tasks. The access guard adds it. */
  readonly owner?: string;
  /** Why each item of a rule's `itemsOf` is denied, if it is. The access guard adds it, except for an admin. */
  readonly itemErrors?: readonly (ServiceError | undefined)[];
  /** The unread responses of the call's `Pipeline` stream, if it came on one. A lease is parked while this is full. */
  readonly unreadOnStream?: UnreadBytes;
}

/** A stream's handler passes its signal on to Node, which needs a real one. */
export type StreamCall = Call & { readonly signal: AbortSignal };

export function readableBy<Report extends { readonly queue: Queue }>(call: Call, reports: readonly Report[]): Report[] {
  return reports.filter(({ queue }) => call.caller && hasRole(call.caller, "user", queue.settings.acl));
}

export type UnaryHandler<Input extends DescMessage = DescMessage, Output extends DescMessage = DescMessage> = (
  request: MessageShape<Input>,
  call: Call,
) => Promise<MessageInitShape<Output>>;

export type StreamHandler<Input extends DescMessage = DescMessage, Output extends DescMessage = DescMessage> = (
  request: MessageShape<Input>,
  call: StreamCall,
) => AsyncIterable<MessageInitShape<Output>>;

type NameOfKind<Service extends DescService, Kind> = {
  [Name in keyof Service["method"]]: Service["method"][Name]["methodKind"] extends Kind ? Name : never;
}[keyof Service["method"]];

/** A handler for each unary method of a service. */
export type Handlers<Service extends DescService> = {
  readonly [Name in NameOfKind<Service, "unary">]: UnaryHandler<
    Service["method"][Name]["input"],
    Service["method"][Name]["output"]
  >;
};

/** A handler for each method of a service that responds to one request with a stream. */
export type StreamHandlers<Service extends DescService> = {
  readonly [Name in NameOfKind<Service, "server_streaming">]: StreamHandler<
    Service["method"][Name]["input"],
    Service["method"][Name]["output"]
  >;
};

/** A service without its specific types, so that a transport can serve any service from its descriptor. */
export interface ServedService {
  readonly descriptor: DescService;
  readonly handlers: Readonly<Record<string, UnaryHandler>>;
  readonly streams: Readonly<Record<string, StreamHandler>>;
}

export function served<Service extends DescService>(
  descriptor: Service,
  handlers: Handlers<Service>,
  streams?: StreamHandlers<Service>,
): ServedService {
  return { descriptor, handlers, streams: streams ?? {} } as unknown as ServedService;
}

/**
 * Returns the error that the caller is sent. Any error but a `ServiceError` is a bug in the server: its details go to
 * the log, and the caller gets INTERNAL.
 */
export function toServiceError(error: unknown, method: string, log: Log): ServiceError {
  if (error instanceof ServiceError) return error;
  log.error({ err: error, method }, "a call failed");
  return new ServiceError("INTERNAL", "the server failed; its log says why");
}

/** Returns the name of the queue that a request addresses. An empty name means the default queue. */
export function queueName(given: string): string {
  return given || DEFAULT_QUEUE;
}
