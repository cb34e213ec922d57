import {
  type Context,
  context,
  createContextKey,
  INVALID_SPAN_CONTEXT,
  type Link,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  type SpanOptions,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";
import type { TaskSpec } from "../../gen/leasehold/v1/task_pb.js";
import { LeaseholdError, orElse } from "./error.js";
import { sizeBound } from "./task-spec.js";
import { isError, messageOf, RetryLater } from "./thrown.js";

// Traces tasks through OpenTelemetry's API, by its conventions for messaging. With no SDK registered, the API gives a
// span with no identity, and the functions here then do nothing more.

type Carrier = Readonly<Record<string, string>>;

const METADATA_LIMIT = { entries: 32, bytes: 8192 } as const;

/** The SDK makes no span in a context that has this key. Its own helper is in a package that only applications have. */
const SUPPRESSED = ROOT_CONTEXT.setValue(createContextKey("OpenTelemetry SDK Context Key SUPPRESS_TRACING"), true);

/** Runs work that serves many callers or none, so that not even an automatic instrumentation makes a span for it. */
export function untraced<T>(work: () => T): T {
  return context.with(SUPPRESSED, work);
}

/** Runs work that outlives its caller, so that it is no part of the caller's trace. */
export function outsideTrace<T>(work: () => T): T {
  return context.with(ROOT_CONTEXT, work);
}

export function activeTraceContext(): Carrier {
  return carrierOf(context.active());
}

/** A task on its way to the server. */
export interface Outgoing {
  readonly queue: string;
  readonly task?: TaskSpec;
}

/** The PRODUCER spans of one call, which has one for each of its queues. */
export class SendSpans {
  readonly #tasks: readonly Outgoing[];
  readonly #byQueue: ReadonlyMap<string, Span>;

  private constructor(tasks: readonly Outgoing[], byQueue: ReadonlyMap<string, Span>) {
    this.#tasks = tasks;
    this.#byQueue = byQueue;
  }

  /**
   * Starts the spans under the caller's own, and puts their contexts in the tasks' metadata. Returns `undefined` if
   * there is no tracing. `limitBytes` is for tasks that must fit in one request.
   */
  static start(tasks: readonly Outgoing[], limitBytes?: number): SendSpans | undefined {
    const parent = context.active();
    let byQueue: Map<string, Span> | undefined;
    for (const { queue } of tasks) {
      if (byQueue?.has(queue)) continue;
      const span = startSpan("send", queue, { kind: SpanKind.PRODUCER }, parent);
      if (span === undefined) return undefined;
      byQueue = (byQueue ?? new Map<string, Span>()).set(queue, span);
    }
    if (byQueue === undefined) return undefined;
    const spans = new SendSpans(tasks, byQueue);
    spans.#addContexts(parent, limitBytes);
    return spans;
  }

  /** Ends the spans when the call has ended. If it resolves with a list, that has each task's result or error. */
  endAfter(call: Promise<unknown>): void {
    call.then(
      (results) => this.end(Array.isArray(results) ? results : []),
      (error: unknown) => this.end(this.#tasks.map(() => error)),
    );
  }

  /** `results` are in the order of the tasks. Each is an error, or has the task's name. */
  end(results: readonly unknown[]): void {
    const outcomes = new Map<string, unknown[]>([...this.#byQueue.keys()].map((queue) => [queue, []]));
    for (const [index, { queue }] of this.#tasks.entries()) outcomes.get(queue)?.push(results[index]);
    for (const [queue, own] of outcomes) {
      const span = this.#byQueue.get(queue) as Span;
      const error = own.find(isError);
      if (own.length > 1) span.setAttribute("messaging.batch.message_count", own.length);
      if (error) recordFailure(span, error);
      else if (own.length === 1 && own[0]) span.setAttribute("messaging.message.id", (own[0] as { name: string }).name);
      span.end();
    }
  }

  #addContexts(parent: Context, limitBytes: number | undefined): void {
    const carriers = new Map(
      [...this.#byQueue].map(([queue, span]) => [queue, carrierOf(trace.setSpan(parent, span))]),
    );
    const traced = this.#tasks.map(
      ({ queue, task }) => task && { ...task, metadata: withContext(task.metadata, carriers.get(queue) as Carrier) },
    );
    const bytes = (): number => traced.reduce((sum, task) => sum + (task ? sizeBound(task) : 0), 0);
    if (limitBytes !== undefined && bytes() > limitBytes) return;
    for (const [index, { task }] of this.#tasks.entries()) if (task) task.metadata = traced[index]?.metadata ?? {};
  }
}

/** Adds as much of a context as the limits allow, so that tracing never makes an enqueue fail. */
function withContext(metadata: Carrier, carrier: Carrier): Carrier {
  const isGiven = Object.keys(carrier).some((key) => key !== "baggage" && key !== "tracestate" && key in metadata);
  if (isGiven) return metadata;
  const { baggage, tracestate, ...essentials } = carrier;
  const choices = [
    { ...carrier, ...metadata },
    { ...essentials, ...metadata },
  ];
  return choices.find(fitsInMetadata) ?? metadata;
}

function fitsInMetadata(metadata: Carrier): boolean {
  const entries = Object.entries(metadata);
  const bytes = entries.reduce((sum, [key, value]) => sum + Buffer.byteLength(key) + Buffer.byteLength(value), 0);
  return entries.length <= METADATA_LIMIT.entries && bytes <= METADATA_LIMIT.bytes;
}

/** A task that is about to be handled. */
export interface Incoming {
  readonly queue: string;
  readonly name: string;
  readonly attempt: number;
  /** Where its producer's context is. */
  readonly metadata: Partial<Carrier>;
}

/**
 * Runs a handler in a CONSUMER span that links to each task's producer. The span is the producer's child only on the
 * first attempt of a single task, since a span has one parent, and a retry may come days later.
 */
export function inProcessSpan<T>(tasks: readonly Incoming[], handle: () => T, signal?: AbortSignal): T | Promise<T> {
  const first = tasks[0] as Incoming;
  const isSingle = tasks.length === 1;
  const producer = propagation.extract(ROOT_CONTEXT, first.metadata);
  const links: Link[] = [];
  for (const task of tasks) {
    const linked = trace.getSpanContext(task === first ? producer : propagation.extract(ROOT_CONTEXT, task.metadata));
    if (linked) links.push({ context: linked, attributes: { "messaging.message.id": task.name } });
  }
  const parent = isSingle ? producer : ROOT_CONTEXT;
  const span = startSpan("process", first.queue, { kind: SpanKind.CONSUMER, links, root: first.attempt > 1 }, parent);
  if (span === undefined) return handle();
  span.setAttributes(
    isSingle
      ? { "messaging.message.id": first.name, "messaging.leasehold.attempt": first.attempt }
      : { "messaging.batch.message_count": tasks.length },
  );
  return runIn(span, parent, handle, signal);
}

async function runIn<T>(span: Span, parent: Context, handle: () => T, signal: AbortSignal | undefined): Promise<T> {
  try {
    const returned = await context.with(trace.setSpan(parent, span), handle);
    // A handler that is told to stop may just return, and its task is then not completed.
    if (signal?.aborted) recordFailure(span, signal.reason);
    return returned;
  } catch (thrown) {
    if (!(thrown instanceof RetryLater)) recordFailure(span, thrown);
    throw thrown;
  } finally {
    span.end();
  }
}

/** The tracer is not kept, because one from before the SDK was registered through another copy of the API stays idle. */
function startSpan(operation: string, queue: string, options: SpanOptions, parent: Context): Span | undefined {
  options.attributes = {
    "messaging.system": "leasehold",
    "messaging.operation.name": operation,
    "messaging.operation.type": operation,
    "messaging.destination.name": queue,
  };
  const span = trace.getTracer("leasehold").startSpan(`${operation} ${queue}`, options, parent);
  return span.spanContext().traceId === INVALID_SPAN_CONTEXT.traceId ? undefined : span;
}

function carrierOf(source: Context): Carrier {
  const carrier: Record<string, string> = {};
  // A propagator throws on baggage that it cannot encode.
  orElse(undefined, () => propagation.inject(source, carrier));
  return carrier;
}

function recordFailure(span: Span, thrown: unknown): void {
  const message = messageOf(thrown);
  span.setStatus({ code: SpanStatusCode.ERROR, message });
  // What a handler has thrown may have getters that throw in turn.
  orElse(undefined, () => {
    const className = isError(thrown) ? thrown.constructor.name : "_OTHER";
    span.setAttribute("error.type", thrown instanceof LeaseholdError ? thrown.reason : className);
    span.recordException(isError(thrown) ? thrown : message);
  });
}
