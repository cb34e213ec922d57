import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { Deferred, type Queue } from "../../dist/src/client/index.js";
import { times } from "../support/statistics.js";
import { CYCLE, ENQUEUE, PUSH_QUEUE, plain } from "./features.js";
import { barePosts, checkPushed, parsing, signature } from "./floors.js";
import { HEADERS, type Input, LARGE, SMALL, VALUES } from "./inputs.js";
import { checkEqual, type Job, type Row } from "./rig.js";

// The rows in which the server is the caller.

/** A shorter run of small tasks would mostly time the start of the queue, and the polls that find it empty. */
const leastCountOf = (input: Input): number => (input === SMALL ? 1000 : input.callers);

async function untilEmpty(queue: Queue): Promise<void> {
  while ((await queue.get()).stats.tasks > 0) await sleep(2);
}

/** It is timed from resuming a full queue until the queue is empty. */
function push(server: "server" | "signing", input: Input, headers?: Record<string, string>): Job {
  return {
    name: `${server === "signing" ? "signed push" : "push"}, ${input.name}${headers ? ", with headers" : ""}`,
    leastCount: leastCountOf(input),
    async run({ rig, queue: name, count, timed }) {
      const queue = rig[server].client.queue(name);
      await queue.put(PUSH_QUEUE);
      await queue.pause();
      await queue.enqueueAll(times(count, () => ({ url: "/push", payload: input.bytes, headers })));
      await timed(() => queue.resume().then(() => untilEmpty(queue)));
      await checkPushed(rig, count, input);
      await queue.deleteQueue();
    },
  };
}

/** It is timed from the first `defer` until the queue is empty. By default the handler asks the server about each call. */
function deferred(input: Input, check: "asking the server" | "secret"): Job {
  const value = "json" in input.content ? input.content.json : input.content.payload;
  return {
    name: `deferred, ${input.name}, ${check}`,
    leastCount: leastCountOf(input),
    async run({ rig: { client, app }, queue: name, count, timed }) {
      const queue = client.queue(name);
      await queue.put({ ...PUSH_QUEUE, target: "app" });
      const received = new Map<number, unknown>();
      const options = { queue: name, ...(check === "secret" && { secret: "sesame" }) };
      const calls = new Deferred(
        client,
        { keep: (id: number, given: unknown) => void received.set(id, given) },
        options,
      );
      app.removeAllListeners("request").on("request", calls.handler);
      await timed(() =>
        Promise.all(times(count, (id) => calls.defer("keep", [id, value]))).then(() => untilEmpty(queue)),
      );
      checkEqual("calls", received.size, count);
      checkEqual("the argument is whole", isDeepStrictEqual(received.get(count - 1), value), true);
      await queue.deleteQueue();
    },
  };
}

/** In base64 the large input would be over the limit of a payload. */
const LARGE_ARGUMENT = LARGE.bytes.subarray(0, 700_000);
const ARGUMENTS = [
  SMALL,
  { ...LARGE, name: "700 kB binary", content: { payload: LARGE_ARGUMENT }, bytes: LARGE_ARGUMENT },
  ...VALUES,
];

function deferredRow(input: Input, check: Parameters<typeof deferred>[1]): Row {
  const floor = [plain(ENQUEUE, input), push("server", input), parsing(input)];
  return { feature: "deferred call", input: input.name, through: check, job: deferred(input, check), floor };
}

export const PUSH_ROWS: readonly Row[] = [
  ...[SMALL, LARGE].flatMap((input) => {
    const [row, unsigned] = [{ feature: "push", input: input.name }, push("server", input)];
    return [
      { ...row, through: "unsigned", job: unsigned, floor: [plain(CYCLE, input), barePosts(input)] },
      { ...row, through: "signed", job: push("signing", input), floor: [unsigned, signature(input)] },
    ];
  }),
  {
    ...{ feature: "push, 100 headers", input: SMALL.name, through: "unsigned", job: push("server", SMALL, HEADERS) },
    floor: [plain(CYCLE, SMALL), barePosts(SMALL, HEADERS)],
  },
  ...ARGUMENTS.flatMap((input) => [deferredRow(input, "asking the server"), deferredRow(input, "secret")]),
];
