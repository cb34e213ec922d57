import { statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { end, LEASEHOLD, outputOf, run, scratchFolder } from "../test/support/children.js";
import { residentMb } from "../test/support/memory.js";
import { connect, seconds, type Tasks } from "../test/support/rpc.js";

const CYCLES = { least: 1, most: 100_000_000 };
const BATCH = 250;
const WORKERS = 4;
const SAMPLES = 20;
/** Tombstones are dropped once a minute, so each half of a run must last longer, even if that takes more cycles. */
const LEAST_SAMPLE_MS = 8000;
const NAMED_ONE_IN = 5;
const queue = "steady";
const payload = new Uint8Array(200).fill(46);

/** A figure has stopped growing if its peak in the second half is this near to its peak in the first. */
const SLACK = { share: 0.1, mb: 4 };

type Sample = Record<"resident MB" | "file MB" | "log MB", number>;

/** Enqueues, leases and deletes on SQLite, and checks that nothing keeps growing. Resolves with the exit status. */
export async function runSteady(args: string[]): Promise<number> {
  const cycles = Number(parseArgs({ args, options: { cycles: { type: "string", default: "3000000" } } }).values.cycles);
  if (!(cycles >= CYCLES.least && cycles <= CYCLES.most)) {
    console.error(`usage: npm run soak -- steady [--cycles ${CYCLES.least}..${CYCLES.most}]`);
    return 2;
  }
  const folder = scratchFolder();
  writeFileSync(join(folder, "queue.yaml"), `queue:\n- name: ${queue}\n  mode: pull\n`);
  writeFileSync(join(folder, "leasehold.yaml"), "task_tombstone: 2s\n");
  const server = run(process.execPath, [LEASEHOLD, "serve", "--port=0", "--http-port=0", "--log-level=error"], folder);
  const { tasks, close } = connect((await outputOf(server, /gRPC on (\S+)/))[1]);
  const mbOf = (file: string): number => Math.round(statSync(join(folder, file)).size / 1e5) / 10;

  const samples: Sample[] = [];
  const startedAt = performance.now();
  let begun = 0;
  const work = async (until: number): Promise<void> => {
    const endsAt = performance.now() + LEAST_SAMPLE_MS;
    while (begun < until || performance.now() < endsAt) {
      begun += BATCH;
      await cycleBatch(tasks, begun);
    }
  };
  for (let sample = 1; sample <= SAMPLES; sample++) {
    await Promise.all(Array.from({ length: WORKERS }, () => work((cycles * sample) / SAMPLES)));
    const { now } = residentMb(server.pid);
    samples.push({ "resident MB": now, "file MB": mbOf("leasehold.db"), "log MB": mbOf("leasehold.db-wal") });
    console.log(`${begun} cycles, ${Math.round((performance.now() - startedAt) / 1000)} s:`, samples.at(-1));
  }
  console.log(`peak resident: ${residentMb(server.pid).peak} MB`);
  close();
  await end(server);
  return (["resident MB", "file MB", "log MB"] as const).filter((figure) => grows(figure, samples)).length > 0 ? 1 : 0;
}

async function cycleBatch(tasks: Tasks, serial: number): Promise<void> {
  const requests = Array.from({ length: BATCH }, (_, index) => ({
    queue,
    task: { payload, name: index % NAMED_ONE_IN === 0 ? `named-${serial + index}` : "" },
  }));
  const enqueued = await tasks.enqueueTasks({ requests });
  const leased = await tasks.leaseTasks({ queue, maxTasks: BATCH, leaseDuration: seconds(600) });
  const deleted = await tasks.deleteTasks({
    requests: leased.tasks.map(({ name, leaseToken }) => ({ queue, name, leaseToken })),
  });
  const error = [...enqueued.results, ...deleted.results].find((result) => result.error)?.error;
  if (error) throw new Error(error.message);
  if (leased.tasks.length !== BATCH) throw new Error(`leased ${leased.tasks.length} of ${BATCH} due tasks`);
}

function grows(figure: keyof Sample, samples: readonly Sample[]): boolean {
  const figures = samples.map((sample) => sample[figure]);
  const [before, after] = [Math.max(...figures.slice(0, SAMPLES / 2)), Math.max(...figures.slice(SAMPLES / 2))];
  const isGrowing = after > before * (1 + SLACK.share) + SLACK.mb;
  console.log(`${figure}: ${before} in the first half, ${after} in the second: ${isGrowing ? "GROWING" : "steady"}`);
  return isGrowing;
}
