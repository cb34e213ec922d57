import { isDeepStrictEqual } from "node:util";
import type { Queue, Task } from "../../dist/src/client/index.js";
import { times } from "../support/statistics.js";
import type { Api, Fields, Held, Operations } from "./api.js";
import { bareSqlite, serializing } from "./floors.js";
import { HEADERS, type Input, LARGE, METADATA, SMALL, VALUES } from "./inputs.js";
import { CLIENT, COMMAND_LINE, OUTBOX } from "./node-apis.js";
import { checkEqual, type Job, type Part, type Row, type Run } from "./rig.js";
import { GRPC_BATCHES, GRPC_SINGLE, JSON_BATCHES, WIRE_APIS } from "./wire-apis.js";
import { inParallel } from "./wires.js";

/** A run of one feature through one interface. `own` is the run's queue in the client, for what is not timed. */
interface Trial extends Run {
  readonly api: Operations;
  readonly input: Input;
  readonly own: Queue;
  readonly tasks: readonly Fields[];
  /** How many tasks go in a call, and how many such calls are made at once. */
  readonly batch: number;
  readonly callers: number;
  /** How many calls are made at once of a kind that takes no batch. */
  readonly singleCallers: number;
}

interface Feature {
  readonly name: string;
  /** An interface has rows for the feature if it offers these. */
  readonly needs: readonly (keyof Operations)[];
  readonly inputs?: readonly Input[];
  readonly settings?: Parameters<Queue["put"]>[0];
  /** Whether a single caller takes one task at a time. */
  readonly isSerial?: true;
  /** Whether it takes a call for each use through every interface, so that none of them is a floor for the others. */
  readonly hasNoBatches?: true;
  fields?(index: number): Fields;
  run(trial: Trial): Promise<void>;
  /** The floor of the work itself, whatever the interface. */
  floor(input: Input): Part[];
}

export const PUSH_QUEUE = { mode: "push", ratePerSecond: 1_000_000, bucketSize: 1_000_000 } as const;
const BATCH_CALLERS = 4;
const PAGE = 100;

function chunks<Item>(items: readonly Item[], size: number): Item[][] {
  return times(Math.ceil(items.length / size), (index) => items.slice(index * size, (index + 1) * size));
}

async function checkTasks({ own }: Trial, expected: number): Promise<void> {
  checkEqual("tasks in the queue", (await own.get()).stats.tasks, expected);
}

function checkBytes(found: Uint8Array, { bytes }: Input): void {
  if (!bytes.equals(found)) throw new Error("a payload or a result was damaged");
}

function hasFields(task: Task, { countdownSeconds, headers = {}, ...others }: Fields): boolean {
  const isLater = task.eta.getTime() > Date.now();
  const hasHeaders = Object.keys(headers).every((name) => task.headers[name] === headers[name]);
  return (
    isLater === (countdownSeconds !== undefined) && hasHeaders && isDeepStrictEqual({ ...task, ...others }, { ...task })
  );
}

/** Reads one of the queue's tasks back, since an interface that dropped a payload or a field would look fast. */
async function checkStored({ own, input, tasks }: Trial): Promise<void> {
  const [{ name }] = (await own.listTasks({ pageSize: 1 })).tasks;
  const task = await own.getTask(name);
  checkBytes(task.payload, input);
  if (!tasks.some((fields) => hasFields(task, fields))) throw new Error("a task was stored without its fields");
}

async function fill({ own, input }: Trial, tasks: readonly Fields[], payload = input.bytes): Promise<string[]> {
  return (await own.enqueueAll(tasks.map((task) => ({ payload, ...task })))).map(({ name }) => name);
}

/** Takes `count` leases. `work` ends them, except for those that it returns, which are deleted with the next lease. */
async function leaseAll(trial: Trial, work: (held: Held[]) => Promise<Held[]> | Held[], count = trial.count) {
  let unclaimed = count;
  await inParallel(times(trial.callers, Number), trial.callers, async () => {
    let done: Held[] = [];
    while (unclaimed > 0 || done.length > 0) {
      const maxTasks = Math.min(trial.batch, unclaimed);
      unclaimed -= maxTasks;
      const held = await trial.api.lease(trial, maxTasks, done);
      unclaimed += maxTasks - held.length;
      done = held.length > 0 ? await work(held) : [];
    }
  });
}

/** Leases every task, checks its payload, and deletes it. */
function drain(trial: Trial, work?: (held: Held[]) => Promise<unknown>): Promise<void> {
  return leaseAll(trial, async (held) => {
    for (const { payload } of held) checkBytes(payload, trial.input);
    await work?.(held);
    return held;
  });
}

/** Returns the `run` of a feature that starts with a full queue and must leave it empty. */
function emptying(work: (trial: Trial, names: string[]) => Promise<unknown>): Feature["run"] {
  return async (trial) => {
    const names = await fill(trial, trial.tasks);
    await trial.timed(() => work(trial, names));
    await checkTasks(trial, 0);
  };
}

/** Returns the `run` of a feature that reads a queue with a page of tasks, and must count them all each time. */
function counting(read: "list" | "stats"): Feature["run"] {
  return async (trial) => {
    await fill(
      trial,
      times(PAGE, () => ({})),
    );
    const check = async (): Promise<void> => checkEqual(read, await trial.api[read](trial), PAGE);
    await trial.timed(() => inParallel(trial.tasks, trial.singleCallers, check));
  };
}

/** The interfaces of which one is the cheapest for any work that can be done in batches. */
const CHEAP_APIS = [CLIENT, GRPC_BATCHES, JSON_BATCHES];

export function plain(feature: Feature, input: Input, apis = CHEAP_APIS): Part {
  const cheapestOf = apis.filter((api) => offers(api, feature, input)).map((api) => jobOf(feature, input, api));
  return { name: `the cheapest "${feature.name}"`, cheapestOf };
}

function callsOf(feature: Feature, input: Input, api: Api): Part {
  return { name: `empty ${api.name} calls`, callsOf: jobOf(feature, input, api) };
}

export const ENQUEUE: Feature = {
  name: "enqueue",
  needs: ["enqueue"],
  inputs: [SMALL, LARGE, ...VALUES],
  async run(trial) {
    const send = (tasks: Fields[]): Promise<unknown> => trial.api.enqueue(trial, trial.input, tasks);
    await trial.timed(() => inParallel(chunks(trial.tasks, trial.batch), trial.callers, send));
    await checkTasks(trial, trial.count);
    await checkStored(trial);
  },
  floor: (input) => [serializing(input), bareSqlite("enqueue", input), callsOf(ENQUEUE, input, GRPC_BATCHES)],
};

function enqueueWith(what: string, fields: Feature["fields"], settings?: Feature["settings"]): Feature {
  const floor = (): Part[] => [plain(ENQUEUE, SMALL)];
  return { ...ENQUEUE, name: `enqueue, ${what}`, inputs: [SMALL], fields, settings, floor };
}

/** The floor has the fields' bytes in the payload, after the work of writing them as JSON. */
function enqueueWithMany(what: string, fields: Fields, settings?: Feature["settings"]): Feature {
  const json = { ...fields, payload: SMALL.bytes.toString("latin1") };
  const asPayload = { ...SMALL, name: `${what} as JSON`, content: { json }, bytes: Buffer.from(JSON.stringify(json)) };
  return { ...enqueueWith(what, () => fields, settings), floor: () => [plain(ENQUEUE, asPayload)] };
}

export const CYCLE: Feature = {
  name: "lease and delete",
  needs: ["lease"],
  inputs: [SMALL, LARGE],
  run: emptying((trial) => drain(trial)),
  floor: (input) => [bareSqlite("lease", input), bareSqlite("delete", input), callsOf(CYCLE, input, GRPC_BATCHES)],
};

function cycleWith(name: string, more: Partial<Feature>): Feature {
  return { ...CYCLE, name, inputs: [SMALL], floor: () => [plain(CYCLE, SMALL)], ...more };
}

const SERIAL_CYCLE = cycleWith("lease and delete, one at a time", { isSerial: true });
const inTags = (tags: number) => (index: number) => ({ tag: `tag-${index % tags}` });
const ORDERED = { mode: "pull", flowControl: { ordered: true } } as const;

const GET: Feature = {
  name: "get a task",
  needs: ["get"],
  inputs: [SMALL, LARGE],
  async run(trial) {
    const [name] = await fill(trial, [{}]);
    const get = async (): Promise<void> => checkBytes(await trial.api.get(trial, name), trial.input);
    await trial.timed(() => inParallel(trial.tasks, trial.singleCallers, get));
  },
  hasNoBatches: true,
  floor: (input) => [bareSqlite("get", input)],
};

function workflow(name: string, after: (index: number) => string[], more: Partial<Feature>): Feature {
  return {
    name,
    needs: ["createWorkflow", "lease"],
    async run(trial) {
      const members = times(trial.count, (index) => ({ key: String(index % PAGE), after: after(index % PAGE) }));
      await trial.timed(async () => {
        for (const tasks of chunks(members, PAGE)) {
          await trial.api.createWorkflow(trial, trial.input, tasks);
          await drain({ ...trial, count: tasks.length, callers: 1, batch: more.isSerial ? 1 : PAGE });
        }
      });
      await checkTasks(trial, 0);
    },
    floor: (input) => [plain(ENQUEUE, input), plain(more.isSerial ? SERIAL_CYCLE : CYCLE, input)],
    ...more,
  };
}

const FEATURES: readonly Feature[] = [
  ENQUEUE,
  enqueueWith("named", (index) => ({ name: `order-${Math.imul(index, 2654435761) >>> 0}` })),
  enqueueWith("dedup key", (index) => ({ dedupKey: `order-${Math.imul(index, 2654435761) >>> 0}` })),
  enqueueWith("scheduled", (index) => ({ countdownSeconds: 3600 + ((index * 7919) % 86_400) })),
  enqueueWith("priority", (index) => ({ priority: (index % 5) + 1 })),
  enqueueWithMany("32 metadata keys", { metadata: METADATA }),
  enqueueWithMany("100 headers", { headers: HEADERS }, { ...PUSH_QUEUE, ratePerSecond: 0 }),
  CYCLE,
  cycleWith("ordered, 1 tag", {
    ...{ settings: ORDERED, fields: inTags(1), isSerial: true },
    floor: () => [plain(SERIAL_CYCLE, SMALL)],
  }),
  cycleWith("ordered, 1,000 tags", { settings: ORDERED, fields: inTags(1000) }),
  cycleWith("fair, 50 tags", { settings: { mode: "pull", flowControl: { fair: true } }, fields: inTags(50) }),
  cycleWith("failure and retry", {
    needs: ["lease", "fail"],
    run: emptying(async (trial) => {
      const error = "Error: la connexion a été refusée\n    at send (mail.js:12:7)";
      await leaseAll(trial, (held) => trial.api.fail(trial, held, error).then(() => []));
      await drain(trial);
      checkEqual("failures", (await trial.own.get()).stats.errorsLastMinute, trial.count);
    }),
    floor: () => [plain(CYCLE, SMALL), plain(CYCLE, SMALL)],
  }),
  cycleWith("progress", {
    needs: ["lease", "saveProgress"],
    run: emptying((trial, [first]) =>
      drain(trial, async (held) => {
        await trial.api.saveProgress(trial, held, trial.input.bytes);
        // Progress goes with its task, so one task's is read back while the run is timed.
        if (!held.some(({ name }) => name === first)) return;
        checkBytes((await trial.own.getTask(first)).progressBytes, trial.input);
      }),
    ),
  }),
  {
    name: "results and waiting",
    needs: ["lease", "complete", "waitForResult"],
    inputs: [SMALL, LARGE],
    settings: { mode: "pull", keepFinishedSeconds: 3600 },
    async run(trial) {
      const { api, input } = trial;
      const names = await fill(trial, trial.tasks, SMALL.bytes);
      const wait = async (name: string): Promise<void> => checkBytes(await api.waitForResult(trial, name), input);
      await trial.timed(async () => {
        await leaseAll(trial, (held) => api.complete(trial, held, input.bytes).then(() => []));
        await inParallel(names, trial.singleCallers, wait);
      });
    },
    floor: (input) => [plain(CYCLE, SMALL), plain(ENQUEUE, input), bareSqlite("get", input)],
  },
  {
    hasNoBatches: true,
    name: "cancel",
    needs: ["cancel"],
    run: emptying((trial, names) => inParallel(names, trial.singleCallers, (name) => trial.api.cancel(trial, name))),
    floor: (input) => [bareSqlite("delete", input)],
  },
  workflow("workflow, 100 at once", () => [], {}),
  workflow("workflow, a chain", (index) => (index === 0 ? [] : [String(index - 1)]), { isSerial: true }),
  {
    hasNoBatches: true,
    name: "put a schedule",
    needs: ["putSchedule"],
    async run(trial) {
      const put = (name: string): Promise<unknown> => trial.api.putSchedule(trial, trial.input, `report-${name}`);
      await trial.timed(() => inParallel(times(trial.count, String), trial.singleCallers, put));
      await inParallel(times(trial.count, String), PAGE, (name) => trial.own.deleteSchedule(`report-${name}`));
    },
    floor: (input) => [bareSqlite("enqueue", input)],
  },
  GET,
  {
    hasNoBatches: true,
    name: "list 100 tasks",
    needs: ["list"],
    run: counting("list"),
    floor: () => [bareSqlite("list", SMALL)],
  },
  {
    hasNoBatches: true,
    name: "statistics",
    needs: ["stats"],
    run: counting("stats"),
    floor: () => [bareSqlite("get", SMALL)],
  },
];

function jobOf(feature: Feature, input: Input, api: Api): Job {
  const isAlone = feature.isSerial || api.style === "command";
  const singleCallers = isAlone ? 1 : input.callers;
  const inBatches = api.style === "batches" && !isAlone;
  const [batch, callers] = inBatches ? [input.batch, BATCH_CALLERS] : [1, singleCallers];
  return {
    name: `${feature.name}, ${input.name}, ${api.name}`,
    leastCount: inBatches ? batch : callers,
    async run(run) {
      const own = run.rig.client.queue(run.queue);
      await own.put(feature.settings ?? { mode: "pull" });
      const tasks = times(run.count, (index) => feature.fields?.(index) ?? {});
      await feature.run({
        ...run,
        api: api.operations as Operations,
        input,
        own,
        tasks,
        // The outbox has one relay, so it gets all the tasks at once and makes its own batches.
        batch: api === OUTBOX ? run.count : batch,
        callers,
        singleCallers,
      });
      // The tasks are removed now, so that the server does not do it in the background of the next run.
      await own.cancelTasks({ tag: "" });
      await own.deleteQueue();
    },
  };
}

function offers({ operations, fields, takesValues }: Api, feature: Feature, input: Input): boolean {
  const takesFields = Object.keys(feature.fields?.(0) ?? {}).every(
    (field) => fields?.includes(field as keyof Fields) ?? true,
  );
  return takesFields && feature.needs.every((name) => name in operations) && (!!takesValues || !VALUES.includes(input));
}

function floorOf(feature: Feature, input: Input, api: Api): Part[] {
  // The client's calls cannot be recorded, and those that take no batch are the same as gRPC's.
  const overhead = api.overhead?.(input) ?? [callsOf(feature, input, api === CLIENT ? GRPC_SINGLE : api)];
  if (feature.hasNoBatches) return [...feature.floor(input), ...overhead];
  // No row is part of its own floor, or it could never be above it.
  if (api === CLIENT || api === GRPC_BATCHES) return feature.floor(input);
  const others = CHEAP_APIS.filter((cheap) => cheap !== api);
  return [plain(feature, input, others), ...overhead];
}

export const CALL_ROWS: readonly Row[] = FEATURES.flatMap((feature) =>
  (feature.inputs ?? [SMALL]).flatMap((input) =>
    [CLIENT, ...WIRE_APIS, OUTBOX, COMMAND_LINE]
      .filter((api) => offers(api, feature, input))
      .map((api) => {
        const [job, floor] = [jobOf(feature, input, api), floorOf(feature, input, api)];
        return { feature: feature.name, input: input.name, through: api.name, job, floor };
      }),
  ),
);
