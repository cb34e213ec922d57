import type { Verdict } from "../history.js";

/** Times are the machine's clock. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

interface Call extends Span {
  /** The index of the server that was called. */
  readonly server: number;
  /** "cancelled", "failed", or "completed with" and the result. For a wait that broke off, it is the error. */
  readonly outcome: string;
}

/** One request to end a task, which was sent once. Its `outcome` is the one that it asked for. */
export interface Ending extends Call {
  readonly verdict: Verdict;
  /** True if it was refused because the task had already ended. */
  readonly wasTooLate?: boolean;
}

/** A kept task, with all the calls that tried to end it and all that waited for it. */
export interface EndedTask {
  readonly name: string;
  readonly endings: Ending[];
  readonly waits: Call[];
  /** The outcome that the store held after the last fault. */
  stored?: string;
}

export interface EndingHistory {
  readonly servers: number;
  readonly tasks: EndedTask[];
  readonly faults: readonly Span[];
}

export type EndingGuarantee =
  | "no task ends twice"
  | "a task ends as its winner asked"
  | "no call loses without a winner"
  | "every wait ends with its task's outcome"
  | "no wait ends before its task"
  | "no wait sleeps through its task's end";

interface Violation {
  readonly guarantee: EndingGuarantee;
  readonly evidence: EndedTask;
}

/** A wait may take this long after its task's end or the latest fault. That allows for a client that has to reconnect. */
const WAKE_UP_MS = 15_000;

export function checkEndings({ tasks, faults }: EndingHistory): Violation[] {
  return tasks.flatMap((evidence) => Array.from(brokenBy(evidence, faults), (guarantee) => ({ guarantee, evidence })));
}

function* brokenBy({ endings, waits, stored }: EndedTask, faults: readonly Span[]): Generator<EndingGuarantee> {
  const winners = endings.filter(({ verdict }) => verdict === "ok");
  if (winners.length > 1) return yield "no task ends twice";
  // If no call is known to have won, any call with an unknown verdict may have.
  const possible = winners.length > 0 ? winners : endings.filter(({ verdict }) => verdict === "unknown");
  const causes = possible.filter(({ outcome }) => outcome === stored);
  if (causes.length === 0) return yield "a task ends as its winner asked";

  const earliestEnd = Math.min(...causes.map(({ start }) => start));
  const latestEnd = Math.max(...endings.map(({ end }) => end));
  if (endings.some(({ wasTooLate, end }) => wasTooLate && end < earliestEnd)) yield "no call loses without a winner";
  for (const wait of waits) {
    const faultEnds = faults.filter(({ start }) => start < wait.end).map(({ end }) => end);
    const calmSince = Math.max(wait.start, latestEnd, ...faultEnds);
    if (wait.outcome !== stored) yield "every wait ends with its task's outcome";
    else if (wait.end < earliestEnd) yield "no wait ends before its task";
    else if (wait.end > calmSince + WAKE_UP_MS) yield "no wait sleeps through its task's end";
  }
}

/** Counts the cases that the checks rest on. Only a task whose winner is known counts. */
export function endingCoverage({ servers, tasks, faults }: EndingHistory): Record<string, number> {
  const won = tasks.flatMap((task) =>
    task.endings.filter(({ verdict }) => verdict === "ok").map((winner) => ({ winner, ...task })),
  );
  const waits = (matches: (wait: Call, winner: Call) => boolean): number =>
    won.flatMap((task) => task.waits.filter((wait) => matches(wait, task.winner))).length;
  const raceWinners = won.flatMap(({ winner, endings }) =>
    endings.some(({ wasTooLate, start }) => wasTooLate && start < winner.end) ? winner.outcome : [],
  );
  return {
    "waits that began before the end": waits((wait, winner) => wait.start < winner.start),
    "waits that began after the end": waits((wait, winner) => wait.start > winner.end),
    "waits that a fault struck": waits((wait) => faults.some(({ start }) => wait.start < start && start < wait.end)),
    ...(servers > 1 && {
      "waits woken from another server": waits(
        (wait, winner) => wait.start < winner.start && wait.server !== winner.server,
      ),
    }),
    "races that a cancel won": raceWinners.filter((outcome) => outcome === "cancelled").length,
    "races that a delete won": raceWinners.filter((outcome) => outcome.startsWith("completed")).length,
  };
}
