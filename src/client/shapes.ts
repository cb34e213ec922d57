import * as is from "./arguments.js";
import { retryParameters } from "./task-spec.js";
import type * as t from "./types.js";

// The checks for the arguments that are objects.

const LONGEST_WAIT_SECONDS = 60;

const address = is.must("host:port", (value) => typeof value === "string" && /^(\[[^\]]+\]|[^\s:/]+):\d+$/.test(value));
const tlsOptions = is.shaped<t.TlsOptions>({ ca: is.bytesOrText, cert: is.bytesOrText, key: is.bytesOrText });

export const addresses: is.Check = (value, name) => {
  if (Array.isArray(value) && value.length === 0) throw is.wrongArgument(name, "at least one address", value);
  is.oneOrListOf(address)(value, name);
};

export const token = is.must(
  "printable ASCII with no spaces",
  (value) => typeof value === "string" && /^[!-~]*$/.test(value),
);

export const client = is.shaped<t.ClientOptions>({
  address: addresses,
  token,
  tls: (value, name) => typeof value === "boolean" || tlsOptions(value, name),
  namespace: is.text,
  source: is.text,
  timeoutSeconds: is.positiveAmount,
});

export const lease = is.shaped<t.LeaseOptions>({
  ...is.CALL_OPTIONS,
  maxTasks: is.wholeNumber(1),
  leaseSeconds: is.positiveAmount,
  // The client checks this limit, because the server is sent only the time that remains of a wait.
  waitSeconds: is.must(
    `a number from 0 to ${LONGEST_WAIT_SECONDS}`,
    (value) => typeof value === "number" && value >= 0 && value <= LONGEST_WAIT_SECONDS,
  ),
  tag: is.text,
  groupByTag: is.flag,
});

export const modifyLease = is.shaped<t.ModifyLeaseOptions>({
  ...is.CALL_OPTIONS,
  unused: is.flag,
  progress: is.anything,
});

export const deleteTask = is.shaped<t.DeleteTaskOptions>({ ...is.CALL_OPTIONS, result: is.anything });

export const wait = is.shaped<t.WaitOptions>({ ...is.CALL_OPTIONS, onProgress: is.callback });

const taskState = is.oneOf("blocked", "scheduled", "due", "leased", "failed", "completed", "cancelled", "skipped");
export const PAGING = { pageSize: is.wholeNumber(1), pageToken: is.text } as const;

export const listTasks = is.shaped<t.ListTasksOptions>({
  ...is.CALL_OPTIONS,
  state: taskState,
  tag: is.text,
  ...PAGING,
  newestFirst: is.flag,
  payloadPreviews: is.flag,
});

export const workflow = is.shaped<t.WorkflowSpec>({
  name: is.text,
  tasks: is.anything,
  onFinish: is.anything,
  open: is.flag,
  keepSeconds: is.amount,
});

export const addTasks = is.shaped<t.AddTasksOptions>({ ...is.CALL_OPTIONS, close: is.flag });

export const listWorkflows = is.shaped<t.ListWorkflowsOptions>({
  ...is.CALL_OPTIONS,
  state: is.oneOf("running", "completed", "failed", "cancelled"),
  ...PAGING,
});

export const workflowResults = is.shaped<t.WorkflowResultsOptions>({ ...is.CALL_OPTIONS, before: is.text });

export const workflowTasks = is.shaped<t.WorkflowTasksOptions>({
  ...is.CALL_OPTIONS,
  state: taskState,
  before: is.text,
  results: is.flag,
  afterKeys: is.flag,
  ...PAGING,
});

export const failTask = is.shaped<t.FailTaskOptions>({
  ...is.CALL_OPTIONS,
  error: is.anything,
  retryAfterSeconds: is.amount,
  permanent: is.flag,
});

export const reschedule = is.shaped<t.RescheduleOptions>({
  ...is.CALL_OPTIONS,
  eta: is.date,
  countdownSeconds: is.signedAmount,
});

export const withTag = is.shaped<t.FailedTasksOptions & t.SummarizeOptions>({ ...is.CALL_OPTIONS, tag: is.text });

export const listTags = is.shaped<t.ListTagsOptions>({ ...is.CALL_OPTIONS, limit: is.wholeNumber(1) });

export const force = is.shaped<t.ForceOptions>({ ...is.CALL_OPTIONS, force: is.flag });

export const applyConfig = is.shaped<t.ApplyConfigOptions>({ ...is.CALL_OPTIONS, force: is.flag, dryRun: is.flag });

const bytes = (least: number): is.Check =>
  is.must(
    `a whole number of bytes, at least ${least}`,
    (value) => Number.isSafeInteger(value) && (value as number) >= least,
  );

export const queueSettings = is.shaped<t.QueueSettings>({
  mode: is.oneOf("push", "pull"),
  ratePerSecond: is.amount,
  bucketSize: is.wholeNumber(1),
  maxConcurrentRequests: is.wholeNumber(1),
  target: is.text,
  retry: retryParameters,
  acl: is.shaped<t.Acl>({ userEmails: is.listOf(is.text), writerEmails: is.listOf(is.text) }),
  openToAll: is.flag,
  keepFinishedSeconds: is.amount,
  storageLimitBytes: bytes(0),
  flowControl: is.shaped<t.FlowControl>({
    leaseRatePerSecond: is.positiveAmount,
    maxLeasedTasks: is.wholeNumber(1),
    fair: is.flag,
    maxConcurrentPerTag: is.wholeNumber(1),
    ratePerTagPerSecond: is.positiveAmount,
    ordered: is.flag,
    maxTasksPerTag: is.wholeNumber(1),
    storageLimitBytesPerTag: bytes(1),
  }),
});

export const tagSettings = is.shaped<t.TagSettings>({
  paused: is.flag,
  maxConcurrent: is.wholeNumber(1),
  ratePerSecond: is.positiveAmount,
  maxTasks: is.wholeNumber(1),
  storageLimitBytes: bytes(1),
});

export const listTagSettings = is.shaped<t.ListTagSettingsOptions>({ ...is.CALL_OPTIONS, tag: is.text, ...PAGING });

type Unchecked = { readonly name?: unknown; readonly leaseToken?: unknown } | null | undefined;

export const heldLease = is.must("a leased task, with its name and leaseToken", (value) => {
  const task = value as Unchecked;
  return typeof task?.name === "string" && typeof task.leaseToken === "string";
});

export const taskOrName = is.must("a task or a task's name", (value) => {
  const task = value as Unchecked;
  return typeof value === "string" || (typeof task?.name === "string" && typeof (task.leaseToken ?? "") === "string");
});
