import { useEffect, useState } from "preact/hooks";
import { hasCode } from "./api.js";
import { Shared } from "./page-state.js";

const INTERVAL_MS = 2000;

export interface Polled<T> {
  /**
   * The last successful response. It is kept when a later poll fails, unless the error is "not_found" or
   * "permission_denied".
   */
  readonly data?: T;
  readonly error?: Error;
}

const refreshes = new Shared(0);

/** Makes every poll on the page load its data again immediately. */
export function refresh(): void {
  refreshes.set(refreshes.value + 1);
}

document.addEventListener("visibilitychange", refresh);

/** Calls `load` repeatedly while the tab is visible. Polling restarts when `inputs` changes. */
export function usePoll<T>(load: () => Promise<T>, inputs: readonly unknown[] = []): Polled<T> {
  const [polled, setPolled] = useState<Polled<T>>({});

  useEffect(() => {
    let timer: number | undefined;
    let latestPollId = 0;

    function cancel(): void {
      clearTimeout(timer);
      latestPollId++;
    }

    async function poll(): Promise<void> {
      cancel();
      if (document.hidden) return;
      const pollId = latestPollId;
      const next: Polled<T> = await load().then(
        (data) => ({ data }),
        (error: Error) => ({ error }),
      );
      if (pollId !== latestPollId) return;
      const isFinal = hasCode(next.error, "not_found") || hasCode(next.error, "permission_denied");
      setPolled(({ data }) => (isFinal ? next : { data, ...next }));
      timer = setTimeout(poll, INTERVAL_MS);
    }

    const stopListening = refreshes.listen(poll);
    void poll();
    return () => {
      stopListening();
      cancel();
    };
  }, inputs);

  return polled;
}
