import type { Http2Session } from "node:http2";
import { KIB } from "../../core/limits.js";
import type { CallCheck } from "./read-gate.js";

/**
 * A client can send one HTTP/2 window in each round trip, so the default of 64 KiB is slow between regions. A larger
 * window has two costs. Each request that waits for room in the request budget keeps up to a window in memory. And on a
 * slow link, a lease extension waits behind a window of enqueues.
 */
const WINDOW_BYTES = 512 * KIB;

/**
 * Returns a check that widens the windows of a connection at its first call, since grpc-js has no option for a
 * server's windows. It must come after `authentication`, so that a caller with no token keeps the default.
 */
export function wideWindows(): CallCheck {
  const widened = new WeakSet<Http2Session>();
  return ({ stream: { session }, standardService }) => {
    if (session?.destroyed === false && !widened.has(session) && standardService === undefined) {
      widened.add(session);
      session.settings({ initialWindowSize: WINDOW_BYTES });
      // The connection's window is larger, so that a stream that fills its own leaves room for the others.
      session.setLocalWindowSize(2 * WINDOW_BYTES);
    }
    return true;
  };
}
