import { MS_PER_SECOND } from "../time.js";
import { PROCESS, type SignalledClient } from "./process-state.js";

// A stop with a grace period has two phases. First the handlers may finish. Then they are interrupted, and there is a
// short time to tell the server, after which the stop resolves whatever the handlers and the network do.

/** The length of the second phase. It is promised to end within 2 seconds. */
const WIND_UP_MS = 1700;

const STOP_SIGNALS = ["SIGTERM", "SIGINT"] as const;

/** One Ctrl-C can arrive twice, from the terminal and from a parent such as npm that passes signals on. */
export const SAME_KEYSTROKE_MS = 1000;

/** Waits for `stopped` until both phases are over, and resolves with whether it came in time. */
export function withinGrace(
  stopped: Promise<unknown>,
  graceSeconds: number,
  onGraceEnd?: () => void,
): Promise<boolean> {
  return new Promise((resolve) => {
    // The second timer is set only when the first has fired, so that a blocked event loop cannot use up its time.
    let timer = setTimeout(() => {
      timer = setTimeout(resolve, WIND_UP_MS, false);
      onGraceEnd?.();
    }, graceSeconds * MS_PER_SECOND);
    void stopped.then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
}

/** Makes the stop signals close this client and end the process. Returns a function that undoes that. */
export function stopOnSignals(client: SignalledClient): () => void {
  PROCESS.signalledClients.add(client);
  if (PROCESS.onSignal === undefined) {
    let firstAt: number | undefined;
    PROCESS.onSignal = (signal) => {
      firstAt ??= performance.now();
      void stopAndExit(signal === "SIGINT" && performance.now() - firstAt > SAME_KEYSTROKE_MS);
    };
    for (const signal of STOP_SIGNALS) process.on(signal, PROCESS.onSignal);
  }
  return () => {
    PROCESS.signalledClients.delete(client);
    if (PROCESS.signalledClients.size > 0 || PROCESS.onSignal === undefined) return;
    for (const signal of STOP_SIGNALS) process.off(signal, PROCESS.onSignal);
    PROCESS.onSignal = undefined;
  };
}

/** An impatient stop, by a further Ctrl-C, ends the grace period at once. It still costs no attempts. */
async function stopAndExit(isImpatient: boolean): Promise<void> {
  const clients = [...PROCESS.signalledClients];
  for (const { workers, graceSeconds } of clients) for (const worker of workers) void worker.stop({ graceSeconds });
  // The exit would kill the workers of the other clients too, so they are stopped as well. No client is closed before
  // all have stopped, because a handler may use any client.
  const graceSeconds = isImpatient ? 0 : Math.max(...clients.map((client) => client.graceSeconds));
  const stopped = Promise.all([...PROCESS.workers].map((worker) => worker.stop({ graceSeconds })));
  const closed = stopped.then(() => Promise.all(clients.map((client) => client.close())));
  await withinGrace(closed, graceSeconds);
  process.exit(0);
}
