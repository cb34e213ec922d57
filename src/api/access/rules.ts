import type { DescMethod } from "@bufbuild/protobuf";
import type { FetchQueueStatsRequest } from "../../../gen/appengine/task_queue_pb.js";
import type { LeaseTasksRequest } from "../../../gen/leasehold/v1/task_service_pb.js";
import type * as v2 from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import type * as v2beta2 from "../../../gen-google/google/cloud/tasks/v2beta2/cloudtasks_pb.js";
import type * as v2beta3 from "../../../gen-google/google/cloud/tasks/v2beta3/cloudtasks_pb.js";
import type { Role } from "../../core/queues/principal.js";
import { readQueuePath, readTaskPath } from "../cloud-tasks/names.js";
import { queueName } from "../service.js";
import * as actions from "./admin-actions.js";

/** The caller needs a role on the one queue that the request names. */
export interface QueueRule {
  readonly kind: "queue";
  readonly role: Role;
  queueOf(request: unknown): string;
  /** If true, a writer of the queue may call the method too. The handler then finds it in `call.owner`. */
  readonly allowsOwner?: boolean;
  /** Returns items of the request that name queues of their own. Each needs the role there, and is denied by itself. */
  itemsOf?(request: unknown): readonly { readonly queue: string }[];
  /** Returns the e-mail addresses that the request wants its tasks' push requests to be signed for. */
  signsFor?(request: unknown): string[];
  /** Present if the method is logged as an admin action, although a user of the queue may call it. */
  readonly action?: actions.AdminAction;
}

export type Rule =
  | { readonly kind: "principal"; readonly action?: actions.AdminAction }
  /** Only an admin may call the method, and each call is logged unless it only reads. */
  | { readonly kind: "admin"; readonly action?: actions.AdminAction }
  | QueueRule
  /** The caller needs the role on the queue of each item. The handler finds the denied items in `call.itemErrors`. */
  | { readonly kind: "items"; readonly role: Role; itemsOf(request: unknown): readonly { readonly queue: string }[] };

/** Any principal may call the method. A list of queues still shows only the queues that the caller may read. */
const PRINCIPAL: Rule = { kind: "principal" };
const admin = (action: actions.AdminAction): Rule => ({ kind: "admin", action });

const inQueue = ({ queue }: { queue: string }): string => queueName(queue);
const queueOfSchedule = ({ schedule }: { schedule?: { queue: string } }): string => queueName(schedule?.queue ?? "");
const queueNamed = ({ name }: { name: string }): string => queueName(name);
const deletesOfLease = (request: LeaseTasksRequest): LeaseTasksRequest["delete"] => request.delete;
const parentResource = ({ parent }: { parent: string }): string => readQueuePath("parent", parent).queue;
const queueInName = ({ name }: { name: string }): string => readQueuePath("name", name).queue;
const queueOfTask = ({ name }: { name: string }): string => readTaskPath("name", name).queue;

const user = <Request>(queueOf: (request: Request) => string): QueueRule => ({ kind: "queue", role: "user", queueOf });
const writer = <Request>(queueOf: (request: Request) => string): QueueRule => ({ ...user(queueOf), role: "writer" });
const batch = (role: Role): Rule => ({
  kind: "items",
  role,
  itemsOf: ({ requests }: { requests: { queue: string }[] }) => requests,
});

function oidcEmails({ task }: v2.CreateTaskRequest | v2beta2.CreateTaskRequest | v2beta3.CreateTaskRequest): string[] {
  const content = task && ("messageType" in task ? task.messageType : task.payloadType);
  const token = content?.case === "httpRequest" ? content.value.authorizationHeader : undefined;
  return token?.case === "oidcToken" ? [token.value.serviceAccountEmail] : [];
}

const CLOUD_TASKS: Record<string, Rule> = {
  ListQueues: PRINCIPAL,
  GetQueue: user(queueInName),
  CreateQueue: admin(actions.ON_QUEUE_MESSAGE),
  UpdateQueue: admin(actions.ON_QUEUE_MESSAGE),
  DeleteQueue: admin(actions.ON_QUEUE_PATH),
  PurgeQueue: admin(actions.ON_QUEUE_PATH),
  PauseQueue: admin(actions.ON_QUEUE_PATH),
  ResumeQueue: admin(actions.ON_QUEUE_PATH),
  GetIamPolicy: PRINCIPAL,
  SetIamPolicy: admin(actions.ON_QUEUE_RESOURCE),
  TestIamPermissions: PRINCIPAL,
  ListTasks: user(parentResource),
  GetTask: user(queueOfTask),
  CreateTask: { ...writer(parentResource), signsFor: oidcEmails },
  DeleteTask: user(queueOfTask),
  RunTask: admin(actions.ON_TASK_PATH),
};

const BATCH_CALLS: Record<string, Rule> = {
  BatchCreateTasks: {
    ...writer(parentResource),
    signsFor: ({ requests }: v2.BatchCreateTasksRequest | v2beta3.BatchCreateTasksRequest) =>
      requests.flatMap(oidcEmails),
  },
  BatchDeleteTasks: user(parentResource),
};

/** The access rule of each method, by service. An admin may call every method. */
const RULES: Record<string, Record<string, Rule>> = {
  "leasehold.v1.TaskService": {
    EnqueueTask: writer(inQueue),
    EnqueueTasks: batch("writer"),
    LeaseTasks: { ...user(inQueue), itemsOf: deletesOfLease },
    ModifyLease: user(inQueue),
    ModifyLeases: batch("user"),
    DeleteTask: user(inQueue),
    DeleteTasks: batch("user"),
    FailTask: user(inQueue),
    FailTasks: batch("user"),
    RescheduleTask: user(inQueue),
    CancelTask: { ...user(inQueue), allowsOwner: true },
    CancelTasks: { ...user(inQueue), action: actions.CANCEL_TASKS },
    WaitTask: { ...user(inQueue), allowsOwner: true },
    // Each request on the stream goes to one of the methods above, and is checked against that method's rule.
    Pipeline: PRINCIPAL,
    GetTask: user(inQueue),
    ListTasks: user(inQueue),
    // RunTask ignores the queue's pause and rate limit, which only an admin may set.
    RunTask: admin(actions.ON_TASK),
    RetryFailedTasks: { ...user(inQueue), action: actions.RETRY_FAILED_TASKS },
    DeleteFailedTasks: { ...user(inQueue), action: actions.DELETE_FAILED_TASKS },
    SummarizeTasks: user(inQueue),
    ListTags: user(inQueue),
    // A handler needs no role on its queue. It learns only whether a request that it already has is genuine.
    ConfirmPushRequest: PRINCIPAL,
  },
  "leasehold.v1.QueueService": {
    ApplyConfig: admin(actions.APPLY_CONFIG),
    PutQueue: admin(actions.PUT_QUEUE),
    ListQueues: PRINCIPAL,
    GetQueue: user(queueNamed),
    PauseQueue: admin(actions.ON_QUEUE),
    ResumeQueue: admin(actions.ON_QUEUE),
    PurgeQueue: admin(actions.PURGE_QUEUE),
    DeleteQueue: admin(actions.ON_QUEUE),
    PutTagSettings: admin(actions.PUT_TAG_SETTINGS),
    ListTagSettings: { kind: "admin" },
    GetStorage: PRINCIPAL,
    GetServerInfo: PRINCIPAL,
  },
  // The rights to a workflow depend on what is stored in it, so `engine/workflows/access` checks them.
  "leasehold.v1.WorkflowService": {
    CreateWorkflow: PRINCIPAL,
    AddWorkflowTasks: PRINCIPAL,
    GetWorkflow: PRINCIPAL,
    ListWorkflows: PRINCIPAL,
    ListWorkflowTasks: PRINCIPAL,
    CancelWorkflow: { kind: "principal", action: actions.ON_WORKFLOW },
    RetryWorkflow: { kind: "principal", action: actions.ON_WORKFLOW },
    SummarizeWorkflows: PRINCIPAL,
  },
  // A writer may use these only on its own schedules, which `engine/schedules` checks. It also filters the list.
  "leasehold.v1.ScheduleService": {
    PutSchedule: { ...writer(queueOfSchedule), action: actions.PUT_SCHEDULE },
    GetSchedule: { ...user(inQueue), allowsOwner: true },
    DeleteSchedule: { ...writer(inQueue), action: actions.ON_SCHEDULE },
    RunSchedule: { ...writer(inQueue), action: actions.ON_SCHEDULE },
    ListSchedules: PRINCIPAL,
  },
  "leasehold.v1.CronService": { ListCronJobs: PRINCIPAL, RunCronJob: admin(actions.ON_CRON_JOB) },
  "leasehold.v1.AdminService": { BackupStore: admin(actions.ON_SERVER) },
  "appengine.TaskQueue": {
    Add: writer(inQueue),
    BulkAdd: batch("writer"),
    QueryAndOwnTasks: user(inQueue),
    ModifyTaskLease: user(inQueue),
    Delete: user(inQueue),
    PurgeQueue: admin(actions.PURGE_QUEUE),
    FetchQueueStats: {
      kind: "items",
      role: "user",
      itemsOf: ({ queues }: FetchQueueStatsRequest) => queues.map((queue) => ({ queue })),
    },
  },
  "google.cloud.tasks.v2.CloudTasks": { ...CLOUD_TASKS, ...BATCH_CALLS },
  "google.cloud.tasks.v2beta2.CloudTasks": {
    ...CLOUD_TASKS,
    UploadQueueYaml: admin(actions.ON_SERVER),
    LeaseTasks: user(parentResource),
    AcknowledgeTask: user(queueOfTask),
    RenewLease: user(queueOfTask),
    CancelLease: user(queueOfTask),
  },
  "google.cloud.tasks.v2beta3.CloudTasks": {
    ...CLOUD_TASKS,
    ...BATCH_CALLS,
    GetCmekConfig: PRINCIPAL,
    UpdateCmekConfig: admin(actions.ON_SERVER),
  },
};

export function ruleOf({ parent, name }: DescMethod): Rule {
  const rule = RULES[parent.typeName]?.[name];
  if (rule === undefined) throw new Error(`${parent.typeName}.${name} has no access rule`);
  return rule;
}
