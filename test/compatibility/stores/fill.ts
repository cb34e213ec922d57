import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { HttpMethod } from "../../../gen-google/google/cloud/tasks/v2/target_pb.js";
import { readCronFile } from "../../../src/config/cron-file.js";
import { ManualClock } from "../../../src/core/runtime/clock.js";
import { bytes, seconds } from "../../support/rpc.js";
import { endTask, withoutSteps } from "../../support/stepless.js";
import { atSecond, type Receipts, type Served, serve } from "./serve.js";

const QUEUES = `
total_storage_limit: 50M
queue:
- name: work
  mode: pull
  retry_parameters: { task_retry_limit: 3 }
  acl: [{ user_email: worker@example.com }, { writer_email: app@example.com }]
- name: mail
  rate: 2/s
  bucket_size: 7
  max_concurrent_requests: 3
  target: mailer
  retry_parameters:
    { task_retry_limit: 5, task_age_limit: 2d, min_backoff_seconds: 600, max_backoff_seconds: 7200, max_doublings: 4 }
- { name: held, mode: pull }
- { name: kept, mode: pull, keep_finished: 1h }
- { name: steps, mode: pull }
- name: flaky
  mode: pull
  retry_parameters: { min_backoff_seconds: 100, max_backoff_seconds: 900, max_doublings: 1 }
- name: events
  mode: pull
  flow_control: { ordered: true, rate_per_tag: 2/m, lease_rate: 1/m }
`;

const CRON = `
cron:
- url: /report
  schedule: every day 09:00
  timezone: Europe/Paris
  target: mailer
  description: the daily report
  retry_parameters: { job_retry_limit: 2 }
`;

export const REPEATABLE_ENQUEUE = {
  requestId: "sample",
  queue: "work",
  task: { payload: bytes("0123456789".repeat(500)) },
};

/** Puts every kind of record into a new store, by the calls that a user would make. */
export async function fill(store: string): Promise<Receipts> {
  const app = createServer((request, response) => response.writeHead(request.url === "/report" ? 200 : 503).end());
  await once(app.listen(0, "127.0.0.1"), "listening");
  const services = { mailer: `http://127.0.0.1:${(app.address() as AddressInfo).port}` };
  const cron = readCronFile(bytes(CRON), "cron.yaml").jobs;
  const served = await serve({ store, services, allowUrls: ["https://app.invalid"] }, atSecond(0), { cron });
  try {
    await addQueues(served);
    const receipts = { ...(await addPullTasks(served)), ...(await served.identity()) };
    await addRetryingTask(served);
    await addOrderedTasks(served);
    await addKeptTasks(served);
    await addWorkflow(served);
    await addSchedule(served);
    await addPushTasks(served);
    await addTroubledOrigin(served);
    await addHttpTask(served);
    await served.advance(10);
    // The clock moves no more, so the rows that these leave behind are not reclaimed.
    await served.client.queue("purged").purge();
    await served.client.queue("purged").enqueue({ name: "after-purge" });
    await served.client.queue("deleted").deleteQueue();
    await served.stop();
    const clock = new ManualClock(atSecond(10).getTime());
    await withoutSteps(store, clock, (context) => endTask(context, "steps", "unseen", "completed"));
    return receipts;
  } finally {
    await served.stop();
    app.close();
  }
}

async function addQueues({ client }: Served) {
  await client.applyConfig(`${QUEUES}- { name: dropped, mode: pull }`);
  await client.queue("purged").put({ mode: "pull", acl: { userEmails: ["ops@example.com"] } });
  await client.queue("deleted").put({ mode: "pull" });
  for (const queue of ["held", "dropped", "purged", "deleted"]) {
    await client.queue(queue).enqueue({ name: `in-${queue}`, payload: queue });
  }
  await client.queue("held").pause();
  await client.applyConfig(QUEUES);
}

async function addPullTasks({ client, tasks }: Served) {
  const work = client.queue("work");
  const leased = async (name: string, leaseSeconds: number, retry?: object) => {
    await work.enqueue({ name, payload: name, retry });
    return (await work.leaseTasks({ leaseSeconds }))[0];
  };
  await work.deleteTask(await leased("done", 60));
  const { leaseToken } = await leased("leased", 3600);
  await leased("failed", 5, { taskRetryLimit: 0 });
  await work.enqueue({ name: "due", payload: Uint8Array.of(0, 39, 92, 255), tag: "größe", namespace: "tenant" });
  await work.enqueue({ name: "scheduled", payload: "later", countdownSeconds: 1800 });
  const { name: generatedName } = await tasks.enqueueTask(REPEATABLE_ENQUEUE);
  return { leaseToken, generatedName };
}

/** Its third failure leaves it waiting for its queue's backoff. */
async function addRetryingTask({ client, tasks }: Served) {
  const flaky = client.queue("flaky");
  await flaky.enqueue({ name: "thrice", tag: "acme" });
  for (const attempt of [1, 2, 3]) {
    const [{ name, leaseToken }] = await flaky.leaseTasks();
    const [error, retryAfter] = [`error ${attempt}\n    at handler`, attempt < 3 ? seconds(0) : undefined];
    await tasks.failTask({ queue: "flaky", name, leaseToken, error, retryAfter });
  }
}

/** The first task awaits its retry, and has used the tokens of its tag and of the queue. */
async function addOrderedTasks({ tasks }: Served) {
  const queue = "events";
  await tasks.enqueueTask({ queue, task: { name: "created", tag: "acme", priority: -2, dedupKey: "gone" } });
  await tasks.enqueueTask({ queue, task: { name: "deleted", tag: "acme", priority: 7, dedupKey: "held" } });
  const [{ name, leaseToken }] = (await tasks.leaseTasks({ queue, maxTasks: 1, leaseDuration: seconds(60) })).tasks;
  await tasks.failTask({ queue, name, leaseToken, retryAfter: seconds(100) });
}

/** One task is completed, one is cancelled, and one has been handed back with its progress. */
async function addKeptTasks({ tasks }: Served) {
  const [queue, metadata] = ["kept", { traceparent: "00-größe" }];
  await tasks.enqueueTask({ queue, task: { name: "completed", tag: "acme", payload: bytes("order"), metadata } });
  await tasks.enqueueTask({ queue, task: { name: "resumed", metadata } });
  await tasks.enqueueTask({ queue, task: { name: "cancelled", keep: seconds(60) } });
  const leased = await tasks.leaseTasks({ queue, maxTasks: 2, leaseDuration: seconds(60) });
  const [completed, resumed] = leased.tasks.map(({ name, leaseToken }) => ({ queue, name, leaseToken }));
  await tasks.deleteTask({ ...completed, result: Uint8Array.of(0, 39, 92, 255) });
  await tasks.modifyLease({ ...resumed, leaseDuration: seconds(0), unused: true, progress: Uint8Array.of(255, 0) });
  await tasks.cancelTask({ queue, name: "cancelled" });
}

/** One task has failed, and the next is skipped. `fill` completes "unseen" when no step can follow any more. */
async function addWorkflow({ workflows, tasks }: Served) {
  const queue = "steps";
  const item = (key: string, ...after: string[]) => ({ key, queue, after, task: { name: key } });
  const items = [item("broken"), item("unseen"), item("skipped", "broken"), item("blocked", "unseen")];
  await workflows.createWorkflow({ name: "import", tasks: items, onFinish: { queue, task: { name: "report" } } });
  const [{ name, leaseToken }] = (await tasks.leaseTasks({ queue, maxTasks: 1, leaseDuration: seconds(60) })).tasks;
  await tasks.failTask({ queue, name, leaseToken, permanent: true });
}

/** It is paused, so that it adds no task while a test moves the clock. */
async function addSchedule({ schedules }: Served) {
  const times = { cron: "0 9 * * mon", timezone: "Europe/Paris", paused: true };
  await schedules.putSchedule({
    schedule: { queue: "steps", name: "weekly", ...times, task: { payload: bytes("report"), tag: "acme" } },
  });
}

async function addPushTasks({ client }: Served) {
  const mail = client.queue("mail");
  const request = { url: "/send?to=ann", headers: { "X-Trace": "abc" }, dispatchDeadlineSeconds: 30 };
  await mail.enqueue({ name: "retried", method: "PUT", payload: "hello", namespace: "tenant", ...request });
  await mail.enqueue({ name: "given-up", retry: { taskRetryLimit: 0 } });
  const [job] = await client.listCronJobs();
  await client.runCronJob(job.name);
  for (const name of ["retried", "given-up"]) await until(async () => (await mail.getTask(name)).lastAttempt);
  await until(async () => (await client.listCronJobs())[0].lastRun);
}

/** Five tasks get a 503, so the sixth is set aside. Their queue is then paused, so that no probe is sent. */
async function addTroubledOrigin({ client }: Served) {
  const queue = client.queue("troubled");
  await queue.put({ ratePerSecond: 100, bucketSize: 100, target: "mailer", flowControl: { fair: true } });
  await queue.putTagSettings("paying", { maxTasks: 7, ratePerSecond: 0.5 });
  await queue.enqueueAll([1, 2, 3, 4, 5].map((n) => ({ name: `tried-${n}` })));
  await until(async () => (await queue.get()).stats.waitingReason);
  await queue.enqueue({ name: "set-aside" });
  await until(async () => (await queue.getTask("set-aside")).waitingReason);
  await queue.pause();
}

/** Its queue is paused, so it is never sent. */
async function addHttpTask({ client, cloudTasks }: Served) {
  await client.queue("cloud").put({ ratePerSecond: 9 });
  await client.queue("cloud").pause();
  const parent = "projects/demo/locations/here/queues/cloud";
  const oidc = { serviceAccountEmail: "robot@example.com", audience: "the-app" };
  const value = {
    url: "https://app.invalid/hook?x=1",
    httpMethod: HttpMethod.PATCH,
    body: bytes("patch"),
    authorizationHeader: { case: "oidcToken", value: oidc },
  } as const;
  const messageType = { case: "httpRequest", value } as const;
  await cloudTasks.createTask({
    parent,
    task: { name: `${parent}/tasks/http`, dispatchDeadline: seconds(45), messageType },
  });
}

async function until(isSo: () => Promise<unknown>) {
  for (let tries = 0; !(await isSo()); tries++) {
    if (tries === 1000) throw new Error("a push request did not end");
    await sleep(10);
  }
}
