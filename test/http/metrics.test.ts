import { expect, test } from "vitest";
import { QueueMode } from "../../gen/leasehold/v1/queue_service_pb.js";
import { hold } from "../support/handler.js";
import { startPush } from "../support/push.js";
import { LEASE_MS, QueueDriver, sized, startWithQueues } from "../support/queue.js";
import { scrape } from "../support/scrape.js";

test("a pull queue's gauges and counters follow its tasks, and count nothing that was refused", async () => {
  const { server, jobs } = await startWithQueues({ retryLimit: 0, storageLimit: 1000 });
  await jobs.add(...["a", "b", "c", "d", "e"].map((name) => sized(name, 100)));
  await expect(jobs.enqueue(sized("large", 900))).rejects.toThrow("STORAGE_LIMIT_EXCEEDED");
  await server.tasks.deleteTask({ queue: "jobs", name: "a" });
  await jobs.leaseOne();
  await server.advance(LEASE_MS);
  await jobs.leaseOne();
  await server.queues.pauseQueue({ name: "other" });
  expect(await scrape(server)).toMatchObject({
    'queue_tasks{queue="jobs"}': 3,
    'queue_bytes{queue="jobs"}': 300,
    'queue_leased_tasks{queue="jobs"}': 1,
    'queue_failed_tasks{queue="jobs"}': 1,
    'queue_oldest_due_age_seconds{queue="jobs"}': 60,
    'queue_running{queue="jobs"}': 1,
    'queue_running{queue="other"}': 0,
    'tasks_enqueued_total{queue="jobs"}': 5,
    'tasks_enqueued_total{queue="other"}': 0,
    'tasks_completed_total{queue="jobs"}': 0,
    'tasks_cancelled_total{queue="jobs"}': 1,
    'leases_expired_total{queue="jobs"}': 1,
    storage_used_bytes: 300,
    storage_limit_bytes: 1000,
    storage_failed_bytes: 100,
  });
});

test("every kind of failed attempt is counted, and a task is retrying until it is finished or has failed", async () => {
  const { server, jobs } = await startWithQueues();
  await jobs.add("reported", "released", "unused", "expired", "hopeless");
  const [reported, released, unused, , hopeless] = await jobs.lease();
  await server.advance(LEASE_MS - 1000);
  await jobs.fail(reported);
  await jobs.modify(released, 0);
  await jobs.modify(unused, 0, { unused: true });
  await jobs.fail(hopeless, { permanent: true });
  await expect(jobs.fail(reported)).rejects.toThrow("TASK_LEASE_EXPIRED");
  await server.advance(1000);
  const failures = async () => {
    const values = await scrape(server);
    const names = ["queue_retrying_tasks", "queue_errors_last_minute", "attempts_failed_total"];
    return names.map((name) => values[`${name}{queue="jobs"}`]);
  };
  expect(await failures()).toEqual([3, 4, 4]);
  await server.restart();
  expect(await failures()).toEqual([3, 4, 0]);
  await jobs.remove("reported");
  await server.advance(2 * LEASE_MS);
  expect(await failures()).toEqual([2, 0, 0]);
});

test("push requests are counted by outcome and by how long they took", async () => {
  const push = await startPush({ behaviour: hold, queue: { retry_parameters: { min_backoff_seconds: 100 } } });
  (await push.deliver()).respond(500);
  (await push.deliver()).response.socket?.end("not HTTP");
  const slow = await push.deliver();
  await push.advance(2000);
  slow.respond(200);
  await push.quiet();
  expect(await scrape(push.server)).toMatchObject({
    'push_requests_total{queue="jobs",outcome="delivered"}': 1,
    'push_requests_total{queue="jobs",outcome="rejected"}': 1,
    'push_requests_total{queue="jobs",outcome="unanswered"}': 1,
    'attempts_failed_total{queue="jobs"}': 2,
    'queue_retrying_tasks{queue="jobs"}': 2,
    'push_duration_seconds_bucket{queue="jobs",le="1"}': 2,
    'push_duration_seconds_bucket{queue="jobs",le="2.5"}': 3,
    'push_duration_seconds_bucket{queue="jobs",le="+Inf"}': 3,
    'push_duration_seconds_sum{queue="jobs"}': 2,
    'push_duration_seconds_count{queue="jobs"}': 3,
    'tasks_completed_total{queue="jobs"}': 1,
  });
});

test("a deleted queue's series go, and start from zero if it is made again", async () => {
  const { server } = await startWithQueues();
  const put = () => server.queues.putQueue({ queue: { name: "brief", mode: QueueMode.PULL }, force: true });
  await put();
  await new QueueDriver(server, "brief").add("a");
  expect(await scrape(server)).toMatchObject({ 'tasks_enqueued_total{queue="brief"}': 1 });
  await server.queues.deleteQueue({ name: "brief" });
  expect(Object.keys(await scrape(server)).join()).not.toContain("brief");
  await put();
  expect(await scrape(server)).toMatchObject({ 'tasks_enqueued_total{queue="brief"}': 0 });
});
