import { DEFAULT_POLICY } from "../../src/core/limits.js";
import { systemClock } from "../../src/core/runtime/clock.js";
import { type LaunchOptions, launchServer, type RunningServer } from "../../src/server.js";

const ignore = () => {};

/**
 * A server in this process, on free ports and a store of the test's choosing. `handlerUrl` is the service `default`.
 */
export function launchOn(
  store: LaunchOptions["store"],
  handlerUrl: string | undefined,
  more: Partial<LaunchOptions>,
): Promise<RunningServer> {
  return launchServer({
    store,
    host: "127.0.0.1",
    port: 0,
    httpPort: 0,
    addresses: { services: new Map(handlerUrl ? [["default", new URL(handlerUrl)]] : []), appDomain: undefined },
    allowUrls: [],
    signing: { signRequests: false, issuer: undefined },
    policy: { ...DEFAULT_POLICY, shutdownGraceMs: 0 },
    app: {},
    clock: systemClock,
    log: { debug: ignore, info: ignore, warn: ignore, error: ignore },
    ...more,
  });
}
