import { create, type DescField, type DescMessage, equals, ScalarType, toJsonString } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AdminService } from "../../gen/leasehold/v1/admin_service_pb.js";
import { CronService } from "../../gen/leasehold/v1/cron_service_pb.js";
import { QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import { PipelineRequestSchema, TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { CloudTasks as V2 } from "../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { CloudTasks as V2beta2 } from "../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import { CloudTasks as V2beta3 } from "../../gen-google/google/cloud/tasks/v2beta3/cloudtasks_pb.js";
import { decodeJsonRequest } from "../../src/api/codec.js";
import { writeJson } from "../../src/api/json/write.js";
import { startWithQueues } from "../support/queue.js";
import { call } from "./http.js";

const SERVICES = [AdminService, CronService, QueueService, ScheduleService, TaskService, WorkflowService];
const METHODS = [...SERVICES, V2, V2beta2, V2beta3].flatMap(({ methods }) => methods);

const text = fc.oneof(fc.string({ unit: "binary" }), fc.string({ unit: fc.constantFrom(...'"\\:,[]{}') }));
const time = fc.record({ seconds: fc.bigInt(0n, 2n ** 32n), nanos: fc.constantFrom(0, 5e8, 123_456_789) });

const SCALARS: Partial<Record<ScalarType, fc.Arbitrary<unknown>>> = {
  [ScalarType.STRING]: text,
  [ScalarType.BYTES]: fc.uint8Array().map((bytes) => bytes.subarray(1)),
  [ScalarType.BOOL]: fc.boolean(),
  [ScalarType.DOUBLE]: fc
    .oneof(fc.double(), fc.constantFrom(0, Infinity))
    .filter((x) => !Object.is(x, -0) && !Number.isNaN(x)),
  [ScalarType.INT32]: fc.oneof(fc.integer(), fc.constant(0)),
  [ScalarType.INT64]: fc.oneof(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), fc.constant(0n)),
  [ScalarType.UINT64]: fc.bigInt(0n, 2n ** 64n - 1n),
};

const WELL_KNOWN: Record<string, fc.Arbitrary<object>> = {
  "google.protobuf.Timestamp": time,
  "google.protobuf.Duration": time,
  "google.protobuf.FieldMask": fc.constant({ paths: ["rate_limits.max_burst_size", "name"] }),
  "google.protobuf.Any": fc.constant({}),
};

function anyValue(field: DescField): fc.Arbitrary<unknown> {
  const numbers = field.enum?.values.map(({ number }) => number);
  const one = field.message
    ? anyMessage(field.message)
    : numbers
      ? fc.constantFrom(...numbers, 99)
      : SCALARS[field.scalar];
  if (field.fieldKind === "list") return fc.array(one, { maxLength: 2 });
  return field.fieldKind === "map" ? fc.dictionary(text, one, { maxKeys: 3, noNullPrototype: true }) : one;
}

function anyMessage(schema: DescMessage): fc.Arbitrary<object> {
  const members = schema.members.map((member) => [
    member.localName,
    member.kind === "field"
      ? anyValue(member)
      : fc.oneof(...member.fields.map((field) => anyValue(field).map((value) => ({ case: field.localName, value })))),
  ]);
  return (
    WELL_KNOWN[schema.typeName] ?? fc.record(Object.fromEntries(members), { requiredKeys: [], noNullPrototype: true })
  );
}

test("every response is written as the protobuf library writes it", () => {
  const formats = fc.record({ enumAsInteger: fc.boolean(), prettySpaces: fc.constantFrom(0, 2) });
  for (const { output } of METHODS) {
    for (const [fields, format] of fc.sample(fc.tuple(anyMessage(output), formats), { seed: 1, numRuns: 20 })) {
      const expected = toJsonString(output, create(output, fields), format);
      expect(writeJson(output, fields, format)).toBe(expected);
      expect(writeJson(output, create(output, fields), format)).toBe(expected);
    }
  }
});

test("every request is read as the protobuf library wrote it", () => {
  const flag = fc.boolean();
  const formats = fc.record({ enumAsInteger: flag, useProtoFieldName: flag, alwaysEmitImplicit: flag });
  for (const { input } of METHODS) {
    for (const [fields, format] of fc.sample(fc.tuple(anyMessage(input), formats), { seed: 1, numRuns: 20 })) {
      const sent = create(input, fields);
      const body = toJsonString(input, sent, format);
      expect(equals(input, decodeJsonRequest(input, Buffer.from(body)), sent), body).toBe(true);
    }
  }
});

test("a field that is given twice is refused, however it is spelt", async () => {
  const { server, usedBytes } = await startWithQueues();
  const cases = [
    ['{"tag": "a\\\\", "name": "b", "tag" : "c"}', 'duplicate object key "tag"'],
    ['{"metadata": {"a": "\\"", "\\u0061": ""}}', 'duplicate object key "a"'],
    ['{"params": [{"key": "a"}], "retry": {}, "params": []}', 'duplicate object key "params"'],
    ['{"dedup_key": "a", "dedupKey": "b"}', "task may have only one of dedup_key and dedupKey"],
    ['{"metadata": {"\\ud800": ""}}', "each key of task.metadata must be a string of Unicode text"],
    ['{"\\x": 1}', "the body is not valid JSON, at position 29"],
  ];
  for (const [task, message] of cases) {
    const { json } = await call(server, "TaskService/EnqueueTask", `{"queue": "jobs", "task": ${task}}`);
    expect(json.message).toContain(message);
  }
  expect(await usedBytes()).toBe(0);
});

test("a 64-bit number in a string is read exactly or refused, but never rounded", () => {
  const read = (id: string) => decodeJsonRequest(PipelineRequestSchema, Buffer.from(JSON.stringify({ id }))).id;
  expect(["9007199254740993", "+9007199254740993", "1e3"].map(read)).toEqual([2n ** 53n + 1n, 2n ** 53n + 1n, 1000n]);
  for (const id of ["9007199254740993.0", "9007199254740993e0", "18446744073709551616", "1.5", "", " 1"]) {
    expect(() => read(id), id).toThrow("id must be a whole number");
  }
});

test("base64 is read in every form that an encoder writes, and refused where Node's decoder would guess", () => {
  const read = (payload: string) => {
    const body = Buffer.from(JSON.stringify({ task: { payload } }));
    return Buffer.from(decodeJsonRequest(TaskService.method.enqueueTask.input, body).task.payload).toString("hex");
  };
  for (const text of ["+//++w==", "-__--w", "+//+\r\n+w==\n", "+w==//77", "\ufeff+//++w==\u00a0"]) {
    expect(read(text), text).toBe("fbfffefb");
  }
  for (const text of ["a", "aGl=", "aG!k", "a+_A", "\u0141Gk=", "aGk==", "hello world"]) {
    expect(() => read(text), text).toThrow("task.payload must be a string in base64");
  }
});

test("two choices of a oneof are refused", () => {
  const body = Buffer.from('{"task": {"httpRequest": {}, "appEngineHttpRequest": {}}}');
  expect(() => decodeJsonRequest(V2.method.createTask.input, body)).toThrow(
    "task may have only one of httpRequest and appEngineHttpRequest",
  );
});

test("half a surrogate pair in the error of a delete does not cost the lease that it travels with", async () => {
  const { server } = await startWithQueues();
  const rpc = async (method: string, request: object) =>
    (await call(server, `TaskService/${method}`, { queue: "jobs", ...request })).json;
  await rpc("EnqueueTask", { task: { keep: "60s" } });
  const lease = { maxTasks: 1, leaseDuration: "60s" };
  const [{ name, leaseToken }] = (await rpc("LeaseTasks", lease)).tasks;
  await rpc("LeaseTasks", { ...lease, delete: [{ queue: "jobs", name, leaseToken, resultError: "cut \ud83c" }] });
  expect((await rpc("WaitTask", { name })).resultError).toBe("cut \ufffd");
});
