import { SetupError } from "../../core/errors.js";
import { isLoopback } from "../../core/push/url-guard.js";
import type { Clock } from "../../core/runtime/clock.js";
import { quote } from "../../core/text.js";
import { type Access, fixedCaller } from "../access/access.js";
import type { Acls } from "../access/acls.js";
import { guarded } from "../access/guarded.js";
import { type HttpOptions, serveHttp } from "../http/http-server.js";
import { hostAndPort } from "../listener.js";
import { withBackpressure } from "../with-backpressure.js";
import { CallLog } from "./call-log.js";
import { callRoute } from "./call-route.js";
import { type TaskQueueParts, taskQueueService } from "./task-queue.js";

/** The settings of the port that App Engine's SDKs call. */
export interface AppEngineOptions {
  readonly host: string;
  readonly port: number;
  /** The e-mail of the principal whose rights every call has. */
  readonly principal?: string;
}

export interface AppEnginePort {
  readonly port: number;
  /** The port's `host:port`. */
  readonly address: string;
  close(): Promise<void>;
}

interface PortParts extends TaskQueueParts, Omit<HttpOptions, "host" | "port" | "tls"> {
  readonly access: Access;
  readonly acls: Acls;
  readonly clock: Clock;
}

/** Throws if the settings would give the port's callers rights that the operator has not chosen to give. */
export function checkAppEngineOptions(
  { host, principal }: AppEngineOptions,
  access: Access,
  allowUnauthenticated: boolean | undefined,
): void {
  if (!allowUnauthenticated && !isLoopback(host.toLowerCase())) {
    const danger = "would let anyone on the network use the queues, because App Engine's SDKs send no token";
    throw new SetupError(`app_engine_host ${quote(host)} ${danger}: pass --allow-unauthenticated to accept that`);
  }
  if (principal === undefined && !access.isOpen) {
    const remedy = "set app_engine_principal to the e-mail of the principal whose rights they get";
    throw new SetupError(`App Engine's SDKs send no token, and this server has principals: ${remedy}`);
  }
  if (principal !== undefined && (access.isOpen || access.callerNamed(principal) === undefined)) {
    throw new SetupError("app_engine_principal must be the e-mail of one of the server's principals");
  }
}

/** Opens the port. It never uses TLS, because the SDKs cannot. */
export async function serveAppEngine(options: AppEngineOptions, parts: PortParts): Promise<AppEnginePort> {
  const { acls, clock, log, responseBudget } = parts;
  const access = fixedCaller(parts.access, options.principal);
  const callLog = new CallLog(log, clock);
  const service = guarded(withBackpressure(taskQueueService(parts, callLog), responseBudget, clock), access, acls, log);
  const listening = { ...parts, host: options.host, port: options.port, access, tls: undefined };
  const { port, close } = await serveHttp([callRoute(service, callLog, listening)], listening);
  return { port, address: hostAndPort(options.host, port), close: () => close().finally(() => callLog.flush()) };
}
