import { isIPv6 } from "node:net";
import type { RequestBudget } from "../backpressure/request-budget.js";
import type { ResponseBudget } from "../backpressure/response-budget.js";
import { SetupError } from "../core/errors.js";
import type { Log } from "../core/runtime/log.js";
import { SECOND } from "../core/time.js";
import type { Access } from "./access/access.js";
import type { Health } from "./health.js";

/** The server's TLS certificates and key, as PEM text. */
export interface Tls {
  readonly cert: string;
  readonly key: string;
  /** If given, every connection needs a certificate that this authority signed. */
  readonly clientCa?: string;
}

export interface ListenOptions {
  readonly host: string;
  readonly port: number;
  readonly access: Access;
  readonly tls: Tls | undefined;
  readonly health: Health;
  readonly requestBudget: RequestBudget;
  readonly responseBudget: ResponseBudget;
  readonly log: Log;
}

/**
 * How long calls in progress get to finish when a port closes. Without a limit, a caller could delay shutdown for ever
 * by keeping a stream open.
 */
export const CLOSE_GRACE_MS = 2 * SECOND;

/** A port that is being served. */
export interface Listener {
  readonly port: number;
  /**
   * Uses these certificates for new connections, and leaves open connections alone. It cannot change whether the port
   * uses TLS, or whether it asks for client certificates.
   */
  replaceTls(tls: Tls): void;
  /** Stops accepting calls, and gives the calls in progress a short time to finish. */
  close(): Promise<void>;
}

export function hostAndPort(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

export function cannotListen(protocol: string, host: string, port: number, cause: Error): SetupError {
  const why = cause.message.includes("EADDRINUSE") ? "the port is in use" : cause.message;
  return new SetupError(`cannot serve ${protocol} on ${hostAndPort(host, port)}: ${why}`, { cause });
}
