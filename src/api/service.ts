import type { DescMessage, DescService, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { Refusal } from "../core/errors.js";
import type { Log } from "../core/log.js";

/** What a handler knows of its call, whichever door it came through. */
export interface Call {
  /** Aborted when the caller has gone. */
  readonly signal: AbortSignal;
}

export type UnaryHandler<Input extends DescMessage = DescMessage, Output extends DescMessage = DescMessage> = (
  request: MessageShape<Input>,
  call: Call,
) => Promise<MessageInitShape<Output>>;

type UnaryName<Service extends DescService> = {
  [Name in keyof Service["method"]]: Service["method"][Name]["methodKind"] extends "unary" ? Name : never;
}[keyof Service["method"]];

/** A handler for each unary method of a service. */
export type Handlers<Service extends DescService> = {
  readonly [Name in UnaryName<Service>]: UnaryHandler<
    Service["method"][Name]["input"],
    Service["method"][Name]["output"]
  >;
};

/** A service as the doors see it: by its descriptor alone. */
export interface ServedService {
  readonly descriptor: DescService;
  readonly handlers: Readonly<Record<string, UnaryHandler>>;
}

export function served<Service extends DescService>(descriptor: Service, handlers: Handlers<Service>): ServedService {
  return { descriptor, handlers: handlers as unknown as ServedService["handlers"] };
}

/** What a caller is told of an error. One that is not a refusal is a fault here, and only the log gets its detail. */
export function refusalFor(error: unknown, method: string, log: Log): Refusal {
  if (error instanceof Refusal) return error;
  log.error({ err: error, method }, "a call failed");
  return new Refusal("INTERNAL", "the server failed; its log says why");
}
