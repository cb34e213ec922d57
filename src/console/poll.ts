import { useEffect, useState } from "preact/hooks";
import { hasCode } from "./api.js";
import { Shared } from "./shared.js";

const INTERVAL_MS = 2000;

export interface Polled<T> {
  /** The last good answer. It stays while the server is away, but not once the thing is gone or forbidden. */
  readonly data?: T;
  readonly error?: Error;
}

const refreshes = new Shared(0);

/** Has everything on the page read again at once. */
export function refresh(): void {
  refreshes.set(refreshes.value + 1);
}

document.addEventListener("visibilitychange", refresh);

/** Calls `load` again and again while the tab is visible. A change in `inputs` starts over. */
export function usePoll<T>(load: () => Promise<T>, inputs: readonly unknown[] = []): Polled<T> {
  const [polled, setPolled] = useState<Polled<T>>({});

  useEffect(() => {
    let timer: number | undefined;
    let latest = 0;

    function cancel(): void {
      clearTimeout(timer);
      latest++;
    }

    async function poll(): Promise<void> {
      cancel();
      if (document.hidden) return;
      const turn = latest;
      const next: Polled<T> = await load().then(
        (data) => ({ data }),
        (error: Error) => ({ error }),
      );
      if (turn !== latest) return;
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
