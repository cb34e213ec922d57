import { create, type DescMethod, toBinary } from "@bufbuild/protobuf";
import { status } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { AdminService } from "../../gen/leasehold/v1/admin_service_pb.js";
import { CronService } from "../../gen/leasehold/v1/cron_service_pb.js";
import { QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import { TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { CloudTasks as V2 } from "../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { CloudTasks as V2beta2 } from "../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import { CloudTasks as V2beta3 } from "../../gen-google/google/cloud/tasks/v2beta3/cloudtasks_pb.js";
import { ruleOf } from "../../src/api/access/rules.js";
import { bearing, clientOf, fieldsOf, openChannel, text } from "../support/rpc.js";
import { startGuardedServer } from "./cast.js";

const SERVICES = [
  TaskService,
  WorkflowService,
  ScheduleService,
  QueueService,
  CronService,
  AdminService,
  V2,
  V2beta2,
  V2beta3,
];
const CALLERS = ["none", "wrong", "other", "writer", "user", "admin"];

const ALLOWED = {
  "other writer user admin": `ListQueues GetStorage GetServerInfo ListCronJobs Pipeline GetIamPolicy TestIamPermissions
    GetCmekConfig ConfirmPushRequest ListWorkflows SummarizeWorkflows ListSchedules`,
  // The rights to these depend on the workflow, which test/behaviour/workflow-access checks.
  "admin other writer user":
    "CreateWorkflow AddWorkflowTasks GetWorkflow ListWorkflowTasks CancelWorkflow RetryWorkflow",
  "writer admin": "EnqueueTask EnqueueTasks CreateTask BatchCreateTasks PutSchedule DeleteSchedule RunSchedule",
  "user admin": `GetQueue GetTask ListTasks LeaseTasks ModifyLease ModifyLeases DeleteTask DeleteTasks RetryFailedTasks
    FailTask FailTasks RescheduleTask DeleteFailedTasks SummarizeTasks ListTags CancelTasks
    AcknowledgeTask RenewLease CancelLease BatchDeleteTasks`,
  // A writer may use these only on its own tasks and schedules, which the tests of those check.
  "writer user admin": "CancelTask WaitTask GetSchedule",
  admin: `ApplyConfig UploadQueueYaml PutQueue CreateQueue UpdateQueue PauseQueue ResumeQueue PurgeQueue DeleteQueue
    RunTask RunCronJob SetIamPolicy BackupStore UpdateCmekConfig PutTagSettings ListTagSettings`,
};

const QUEUE = "projects/p/locations/l/queues/jobs";

/** Names the queue `jobs`, and little else: what the handler makes of it does not matter. */
function requestFor({ parent, name }: DescMethod): object {
  const isOfQueue = name.endsWith("Queue");
  if (parent.typeName.startsWith("google")) return { parent: QUEUE, name: isOfQueue ? QUEUE : `${QUEUE}/tasks/t` };
  if (name === "PutQueue" || name === "CreateWorkflow" || name === "ListSchedules") return {};
  if (name === "PutSchedule") return { schedule: { queue: "jobs" } };
  if (name === "ApplyConfig") return { dryRun: true };
  return { queue: "jobs", name: isOfQueue ? "jobs" : "t", requests: [{ queue: "jobs" }] };
}

async function setUp() {
  const server = await startGuardedServer();
  const channel = openChannel(server.address);
  onTestFinished(() => channel.close());
  const same = (bytes: Buffer) => bytes;
  const call = (path: string, request: Uint8Array | undefined, token: string | undefined) =>
    new Promise<{ code: number; responses: Buffer[] }>((resolve) => {
      const responses: Buffer[] = [];
      const stream = channel.makeBidiStreamRequest(path, same, same, bearing(token));
      stream.on("data", (response) => responses.push(response)).on("error", () => {});
      stream.on("status", ({ code }) => setImmediate(() => resolve({ code, responses })));
      if (request) stream.write(Buffer.from(request));
      stream.end();
    });

  async function codeOf(method: DescMethod, caller: string): Promise<number> {
    const token = caller === "none" ? undefined : `${caller}-secret`;
    const request = requestFor(method);
    if (method.methodKind === "unary") {
      return clientOf(method.parent, channel, token)
        [method.localName](request)
        .then(
          (response) => response.results?.[0].error?.code ?? status.OK,
          (error) => error.code ?? Promise.reject(error),
        );
    }
    const bytes = method.methodKind === "server_streaming" ? toBinary(method.input, create(method.input)) : undefined;
    return (await call(`/${method.parent.typeName}/${method.name}`, bytes, token)).code;
  }
  return { call, codeOf };
}

test("every RPC lets in just those whom it should", async () => {
  const { codeOf } = await setUp();
  for (const method of SERVICES.flatMap((service) => service.methods)) {
    const label = `${method.parent.typeName}.${method.name}`;
    const allowed = Object.entries(ALLOWED).find(([, names]) => names.split(/\s+/).includes(method.name))?.[0];
    expect(allowed, `${label} is not in this test's table`).toBeDefined();
    for (const caller of CALLERS) {
      const code = status[await codeOf(method, caller)];
      const deniedCode = ["none", "wrong"].includes(caller) ? "UNAUTHENTICATED" : "PERMISSION_DENIED";
      if (allowed?.includes(caller)) expect(code, `${label} as ${caller}`).not.toMatch(/UNAUTH|PERMISSION|INTERNAL/);
      else expect(code, `${label} as ${caller}`).toBe(deniedCode);
    }
  }
});

test("reflection needs a token and lists no service that is not walked here; health needs none", async () => {
  const { call } = await setUp();
  const listServices = Uint8Array.of((7 << 3) | 2, 1, 0x2a);
  for (const version of ["v1", "v1alpha"]) {
    const path = `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`;
    expect(await call(path, listServices, undefined)).toEqual({ code: status.UNAUTHENTICATED, responses: [] });
    const { responses } = await call(path, listServices, "other-secret");
    const names = fieldsOf(fieldsOf(responses[0], 6)[0], 1).map((service) => text(fieldsOf(service, 1)[0]));
    expect(names.sort()).toEqual([...SERVICES.map(({ typeName }) => typeName), "grpc.health.v1.Health"].sort());
  }
  expect((await call("/grpc.health.v1.Health/Check", new Uint8Array(), undefined)).code).toBe(status.OK);
});

test("a method with no rule cannot be served", () => {
  expect(() => ruleOf({ ...TaskService.method.getTask, name: "Novel" })).toThrow(
    "TaskService.Novel has no access rule",
  );
});
