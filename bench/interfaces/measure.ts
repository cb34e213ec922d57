import { median, msTakenBy, type Samples } from "../support/statistics.js";
import { CALL_ROWS } from "./features.js";
import { PUSH_ROWS } from "./push.js";
import { type Job, type Part, type Rig, type Row, startRig } from "./rig.js";
import { Recording } from "./wires.js";

const ROWS = [...CALL_ROWS, ...PUSH_ROWS];

/** How long the rows of a round are timed for, together and each at most. Their floors and checks take longer again. */
const ROUND_MS = 8000;
const LONGEST_RUN_MS = 300;
/** A run with its filling and checking may take this many times as long as it is meant to be timed for. */
const MOST_OVERHEAD = 2.5;
const MOST_TASKS = 20_000;

const nameOf = ({ feature, input, through }: Row): string => `${feature}, ${input}, ${through}`;
const floorNameOf = (row: Row): string => `${nameOf(row)}, floor`;

interface Timing {
  readonly microseconds: number;
  readonly count: number;
  readonly recording: Recording;
}

/** Times jobs. Each run of a job has as many tasks as its last run suggests will take `runMs`. */
class Timer {
  readonly #rig: Rig;
  readonly #runMs: number;
  readonly #counts = new Map<string, number>();
  /** The timings that the rows of one feature and input share, so that each is taken once and close to its rows. */
  readonly #timings = new Map<string, Timing>();
  #subject = "";
  #round = 0;
  #queues = 0;

  constructor(rig: Rig, runMs: number) {
    this.#rig = rig;
    this.#runMs = runMs;
  }

  begin(subject: string, round: number): void {
    if (subject !== this.#subject || round !== this.#round) this.#timings.clear();
    [this.#subject, this.#round] = [subject, round];
  }

  async microsecondsOf(part: Part): Promise<number> {
    if ("run" in part) return (await this.#timingOf(part)).microseconds;
    if ("cheapestOf" in part) {
      let least = Infinity;
      for (const job of part.cheapestOf) least = Math.min(least, await this.microsecondsOf(job));
      return least;
    }
    const { recording, count } = await this.#timingOf(part.callsOf);
    return ((await msTakenBy(() => recording.replay())) * 1000) / count;
  }

  async #timingOf(job: Job): Promise<Timing> {
    const timing = this.#timings.get(job.name) ?? (await this.#time(job));
    this.#timings.set(job.name, timing);
    return timing;
  }

  async #time({ name, leastCount, run }: Job): Promise<Timing> {
    const key = `${this.#subject}: ${name}`;
    const [count, recording] = [this.#counts.get(key) ?? leastCount, new Recording()];
    let ms = Number.NaN;
    const timed = async (work: () => Promise<unknown>): Promise<void> => {
      ms = await msTakenBy(work);
    };
    const given = { rig: this.#rig, queue: `run-${this.#queues++}`, count, recording, timed };
    const wholeMs = await msTakenBy(() => run(given)).catch((cause) => {
      throw new Error(`${name} failed`, { cause });
    });
    const fitting = Math.min((count * this.#runMs) / Math.max(ms, wholeMs / MOST_OVERHEAD), MOST_TASKS);
    this.#counts.set(key, Math.ceil(fitting / leastCount) * leastCount);
    return { microseconds: (ms * 1000) / count, count, recording };
  }
}

/** The rounds before the first find each job's size, and warm its code up. */
export async function measureInterfaces(samples: Samples, rounds: number, pattern: RegExp): Promise<void> {
  const rows = ROWS.filter((row) => pattern.test(nameOf(row)));
  const rig = await startRig();
  const timer = new Timer(rig, Math.min(ROUND_MS / rows.length, LONGEST_RUN_MS));
  for (let round = -2; round < rounds; round++) {
    for (const row of rows) {
      timer.begin(`${row.feature}, ${row.input}`, round);
      const microseconds = await timer.microsecondsOf(row.job);
      let floor = 0;
      for (const part of row.floor) floor += await timer.microsecondsOf(part);
      if (round < 0) continue;
      samples.add(nameOf(row), microseconds);
      samples.add(floorNameOf(row), floor);
    }
  }
  await rig.stop();
}

/** Returns the cells of the rows that were measured. The machine's speed drifts, so each round gives its own ratio. */
export function interfaceCells(samples: Samples, figure: (value: number) => string): string[][] {
  return ROWS.filter((row) => samples.of(nameOf(row)).length > 0).map((row) => {
    const [name, floorName] = [nameOf(row), floorNameOf(row)];
    const ratio = median(samples.of(name).map((value, round) => value / samples.of(floorName)[round]));
    const figures = [samples.median(name), samples.median(floorName)].map(figure);
    return [
      row.feature,
      row.input,
      row.through,
      ...figures,
      ratio.toFixed(1),
      row.floor.map((part) => part.name).join(" + "),
    ];
  });
}
