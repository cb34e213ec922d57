import { create, type DescMethod, fromBinary, toBinary } from "@bufbuild/protobuf";
import { CallRequestSchema, CallResponseSchema } from "../../gen/appengine/envelope_pb.js";
import { TaskQueue } from "../../gen/appengine/task_queue_pb.js";
import { QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import { TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { CloudTasks } from "../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import { type Api, CRON, each, type Fields, type Held, LEASE_SECONDS, type Operations } from "./api.js";
import type { Input } from "./inputs.js";
import type { Run } from "./rig.js";

// The interfaces that a program in any language calls. The callers here do no more than encode and decode. A failed
// item of a batch is not looked for, since each row checks what the queue holds afterwards.

/** How messages are written and sent. */
interface Protocol {
  /** `rest` is the HTTP method and path of a call to Cloud Tasks. */
  call(run: Run, method: DescMethod, request: object, rest?: ["GET" | "POST" | "DELETE", string]): Promise<Response>;
  bytes(bytes: Buffer): unknown;
  bytesIn(field: unknown): Uint8Array;
  duration(seconds: number): unknown;
  time(ms: number): unknown;
  oneof(name: string, field: string, value: object): object;
}

/** A decoded message of any type. */
type Response = ReturnType<typeof JSON.parse>;

const pathOf = ({ parent, name }: DescMethod): string => `/${parent.typeName}/${name}`;

function encoded(schema: DescMethod["input"], message: object): Buffer {
  const { buffer, byteOffset, length } = toBinary(schema, create(schema, message));
  return Buffer.from(buffer, byteOffset, length);
}

const GRPC: Protocol = {
  async call({ rig: { wires }, recording }, method, request) {
    const call = recording.on(wires.grpc, wires.emptyGrpc);
    return fromBinary(method.output, await call(pathOf(method), encoded(method.input, request)));
  },
  bytes: (bytes) => bytes,
  bytesIn: (field) => field as Uint8Array,
  duration: (seconds) => ({ seconds: BigInt(seconds) }),
  time: (ms) => ({ seconds: BigInt(Math.floor(ms / 1000)) }),
  oneof: (name, field, value) => ({ [name]: { case: field, value } }),
};

const JSON_OVER_HTTP: Protocol = {
  async call({ rig: { wires }, recording }, method, request, [verb, path] = ["POST", pathOf(method)]) {
    const call = recording.on(wires.json, wires.emptyHttp);
    return JSON.parse(String(await call(path, Buffer.from(JSON.stringify(request)), verb)));
  },
  bytes: (bytes) => bytes.toString("base64"),
  bytesIn: (field) => Buffer.from(field as string, "base64"),
  duration: (seconds) => `${seconds}s`,
  time: (ms) => new Date(ms).toISOString(),
  oneof: (_name, field, value) => ({ [field]: value }),
};

function leaseholdV1(name: string, style: Api["style"], { call, bytes, bytesIn, duration }: Protocol): Api {
  const tasks = TaskService.method;
  const leaseDuration = duration(LEASE_SECONDS);
  const send = (run: Run, one: DescMethod, many: DescMethod, requests: readonly object[]): Promise<unknown> =>
    style === "batches" ? call(run, many, { requests }) : each(requests, (request) => call(run, one, request));
  const leases = ({ queue }: Run, held: readonly Held[], fields?: object): object[] =>
    held.map(({ name, leaseToken }) => ({ queue, name, leaseToken, ...fields }));
  const spec = (input: Input, { countdownSeconds, ...fields }: Fields = {}): object => ({
    payload: bytes(input.bytes),
    countdown: countdownSeconds && duration(countdownSeconds),
    ...fields,
  });
  const onLists: Partial<Operations> = {
    enqueue(run, input, given) {
      const requests = given.map((fields) => ({ queue: run.queue, task: spec(input, fields) }));
      return send(run, tasks.enqueueTask, tasks.enqueueTasks, requests);
    },
    async lease(run, maxTasks, done) {
      if (maxTasks === 0) return send(run, tasks.deleteTask, tasks.deleteTasks, leases(run, done)).then(() => []);
      const request = { queue: run.queue, maxTasks, leaseDuration, delete: leases(run, done) };
      const { tasks: leased = [] } = await call(run, tasks.leaseTasks, request);
      return leased.map(({ name, leaseToken, payload }: Held) => ({ name, leaseToken, payload: bytesIn(payload) }));
    },
    complete: (run, held, result) =>
      send(run, tasks.deleteTask, tasks.deleteTasks, leases(run, held, { result: bytes(result) })),
    fail: (run, held, error) =>
      send(run, tasks.failTask, tasks.failTasks, leases(run, held, { error, retryAfter: duration(0) })),
    saveProgress: (run, held, progress) =>
      send(run, tasks.modifyLease, tasks.modifyLeases, leases(run, held, { leaseDuration, progress: bytes(progress) })),
  };
  const others: Partial<Operations> = {
    waitForResult: async (run, name) => bytesIn((await call(run, tasks.waitTask, { queue: run.queue, name })).result),
    cancel: (run, name) => call(run, tasks.cancelTask, { queue: run.queue, name }),
    createWorkflow(run, input, members) {
      const request = { tasks: members.map((member) => ({ ...member, queue: run.queue, task: spec(input) })) };
      return call(run, WorkflowService.method.createWorkflow, request);
    },
    putSchedule(run, input, name) {
      const schedule = { queue: run.queue, name, cron: CRON, task: spec(input) };
      return call(run, ScheduleService.method.putSchedule, { schedule });
    },
    get: async (run, name) => bytesIn((await call(run, tasks.getTask, { queue: run.queue, name })).task.spec.payload),
    list: async (run) => (await call(run, tasks.listTasks, { queue: run.queue, pageSize: 100 })).tasks.length,
    stats: async (run) =>
      Number((await call(run, QueueService.method.getQueue, { name: run.queue })).queue.stats.tasks),
  };
  return { name, style, operations: { ...onLists, ...(style === "single" && others) } };
}

/** Version v2beta2 is the one that has both pull and push queues. */
function cloudTasks(name: string, { call, bytes, bytesIn, duration, time, oneof }: Protocol): Api {
  const methods = CloudTasks.method;
  const FULL_VIEW = 2;
  const parentOf = ({ queue }: Run): string => `projects/bench/locations/here/queues/${queue}`;
  const payloadOf = (task: Response): Uint8Array => bytesIn((task.pullMessage ?? task.payloadType.value).payload);
  const operations: Partial<Operations> = {
    enqueue(run, input, [{ name, countdownSeconds, headers }]) {
      const [parent, payload] = [parentOf(run), bytes(input.bytes)];
      const task = {
        name: name && `${parent}/tasks/${name}`,
        scheduleTime: countdownSeconds && time(Date.now() + countdownSeconds * 1000),
        ...oneof("payloadType", headers ? "appEngineHttpRequest" : "pullMessage", { payload, headers }),
      };
      return call(run, methods.createTask, { parent, task }, ["POST", `/v2beta2/${parent}/tasks`]);
    },
    async lease(run, maxTasks, done) {
      await each(done, ({ name, leaseToken: scheduleTime }) =>
        call(run, methods.acknowledgeTask, { name, scheduleTime }, ["POST", `/v2beta2/${name}:acknowledge`]),
      );
      if (maxTasks === 0) return [];
      const parent = parentOf(run);
      const request = { parent, maxTasks, leaseDuration: duration(LEASE_SECONDS), responseView: FULL_VIEW };
      const { tasks = [] } = await call(run, methods.leaseTasks, request, ["POST", `/v2beta2/${parent}/tasks:lease`]);
      return tasks.map((task: Response) => ({
        name: task.name,
        leaseToken: task.scheduleTime,
        payload: payloadOf(task),
      }));
    },
    cancel(run, task) {
      const name = `${parentOf(run)}/tasks/${task}`;
      return call(run, methods.deleteTask, { name }, ["DELETE", `/v2beta2/${name}`]);
    },
    async get(run, task) {
      const request = { name: `${parentOf(run)}/tasks/${task}`, responseView: FULL_VIEW };
      return payloadOf(
        await call(run, methods.getTask, request, ["GET", `/v2beta2/${request.name}?responseView=FULL`]),
      );
    },
    async list(run) {
      const request = { parent: parentOf(run), pageSize: 100 };
      const path = `/v2beta2/${request.parent}/tasks?pageSize=100`;
      return (await call(run, methods.listTasks, request, ["GET", path])).tasks.length;
    },
  };
  return { name, style: "single", fields: ["name", "countdownSeconds", "headers"], operations };
}

async function callAppEngine(
  { rig: { wires }, recording }: Run,
  method: DescMethod,
  fields: object,
): Promise<Response> {
  const envelope = { service: "taskqueue", method: method.name, request: encoded(method.input, fields) };
  const bytes = await recording.on(wires.appEngine, wires.emptyHttp)("/rpc_http", encoded(CallRequestSchema, envelope));
  const { response, methodError, callError } = fromBinary(CallResponseSchema, bytes);
  if (methodError ?? callError) throw new Error(`${method.name}: ${(methodError ?? callError)?.detail}`);
  return fromBinary(method.output, response);
}

const APP_ENGINE: Api = {
  name: "App Engine",
  style: "batches",
  fields: ["name", "countdownSeconds", "headers"],
  operations: {
    enqueue(run, { bytes: body }, tasks) {
      const requests = tasks.map(({ name = "", countdownSeconds = 0, headers }) => ({
        ...{ queue: run.queue, name, body, etaMicros: BigInt((Date.now() + countdownSeconds * 1000) * 1000) },
        mode: headers ? 0 : 1,
        headers: Object.entries(headers ?? {}).map(([key, value]) => ({ key, value: Buffer.from(value) })),
      }));
      return callAppEngine(run, TaskQueue.method.bulkAdd, { requests });
    },
    async lease(run, maxTasks, done) {
      const { queue } = run;
      if (done.length > 0)
        await callAppEngine(run, TaskQueue.method.delete, { queue, names: done.map(({ name }) => name) });
      if (maxTasks === 0) return [];
      const request = { queue, leaseSeconds: LEASE_SECONDS, maxTasks: BigInt(maxTasks) };
      const { tasks } = await callAppEngine(run, TaskQueue.method.queryAndOwnTasks, request);
      return tasks.map(({ name, etaMicros, body }: Response) => ({ name, leaseToken: etaMicros, payload: body }));
    },
    cancel: (run, name) => callAppEngine(run, TaskQueue.method.delete, { queue: run.queue, names: [name] }),
    stats: async (run) =>
      (await callAppEngine(run, TaskQueue.method.fetchQueueStats, { queues: [run.queue] })).stats[0].tasks,
  },
};

export const GRPC_SINGLE = leaseholdV1("gRPC", "single", GRPC);
export const GRPC_BATCHES = leaseholdV1("gRPC batches", "batches", GRPC);
export const JSON_BATCHES = leaseholdV1("JSON batches", "batches", JSON_OVER_HTTP);
export const WIRE_APIS = [
  GRPC_SINGLE,
  GRPC_BATCHES,
  leaseholdV1("JSON", "single", JSON_OVER_HTTP),
  JSON_BATCHES,
  cloudTasks("Cloud Tasks gRPC", GRPC),
  cloudTasks("Cloud Tasks REST", JSON_OVER_HTTP),
  APP_ENGINE,
];
