import { describe, expect, test } from "vitest";
import { ChangeKind, QueueMode, QueueState } from "../../gen/leasehold/v1/queue_service_pb.js";
import { QueueDriver, times } from "../support/queue.js";
import { bytes, failureOf, verdict } from "../support/rpc.js";
import { startTestServer } from "../support/server.js";

const JOBS = "queue:\n- { name: jobs, mode: pull }\n";

async function start(queues = JOBS) {
  const server = await startTestServer({ queues });
  /** Applies a file, and gives its changes as "queue KIND". */
  const apply = async (file: string, flags: { dryRun?: boolean; force?: boolean } = {}) => {
    const { changes } = await server.queues.applyConfig({ content: bytes(file), ...flags });
    return changes.map((change) => `${change.queue} ${ChangeKind[change.kind]}`).sort();
  };
  const everything = () => Promise.all([server.queues.listQueues(), server.queues.getStorage()]);
  return { server, jobs: new QueueDriver(server, "jobs"), apply, everything };
}

describe("the queue default", () => {
  test.each([undefined, "", "queue:\n"])("is a push queue at 5/s when the file is %j", async (file) => {
    const { queues } = await startTestServer({ queues: file });
    expect((await queues.listQueues()).queues).toMatchObject([
      { name: "default", mode: QueueMode.PUSH, ratePerSecond: 5, bucketSize: 5, state: QueueState.RUNNING },
    ]);
  });

  test("can be reconfigured, and goes back to its defaults when the file drops it", async () => {
    const { server, apply } = await start("queue:\n- { name: default, rate: 120/m }");
    expect((await server.queues.getQueue()).queue?.ratePerSecond).toBe(2);
    await apply("queue: []");
    expect((await server.queues.getQueue()).queue).toMatchObject({ ratePerSecond: 5, state: QueueState.RUNNING });
  });
});

describe("applying a file", () => {
  const changed = `total_storage_limit: 1K
queue:
- { name: jobs, mode: pull, retry_parameters: { task_retry_limit: 1 } }
- { name: mail, rate: 1/s }`;

  test("reports its changes, and none the second time", async () => {
    const { server, jobs, apply } = await start();
    expect(await apply(changed)).toEqual([" UPDATED", "jobs UPDATED", "mail CREATED"]);
    expect(await jobs.read()).toMatchObject({ retry: { taskRetryLimit: 1 }, listedInFile: true });
    expect((await server.queues.getStorage()).limitBytes).toBe(1024n);
    expect(await apply(changed)).toEqual([]);
  });

  test("as a dry run reports the same changes and makes none", async () => {
    const { apply, everything } = await start();
    const before = await everything();
    const foreseen = await apply(changed, { dryRun: true });
    expect(await everything()).toEqual(before);
    expect(await apply(changed)).toEqual(foreseen);
  });

  test("passes its warnings on, and keeps its acl", async () => {
    const { server, jobs } = await start();
    const file =
      "queue:\n- name: jobs\n  mode: pull\n  rate: 1/s\n  acl: [user_email: u@example.com, writer_email: w@example.com]";
    const { warnings } = await server.queues.applyConfig({ content: bytes(file) });
    expect(warnings).toEqual([expect.stringMatching(/4:3.*rate/)]);
    expect((await jobs.read()).acl).toMatchObject({ userEmails: ["u@example.com"], writerEmails: ["w@example.com"] });
  });

  test("with mistakes names them all and applies nothing", async () => {
    const { apply, everything } = await start();
    const before = await everything();
    const error = await failureOf(
      apply("queue:\n- { name: good, mode: pull }\n- name: bad\n  rate: fast\n  bucket_sise: 1"),
    );
    expect(error).toMatchObject({ code: 3, reason: "INVALID_CONFIG" });
    expect(error.message).toMatch(/4:9.*5:3.*bucket_size/s);
    expect(await everything()).toEqual(before);
  });

  test("with thousands of mistakes still gives an error that the client can read", async () => {
    const { apply } = await start();
    const file = `queue:\n${times(3000, (index) => `- { name: q${index}, rate: größer }`).join("\n")}`;
    expect(await verdict(apply(file))).toBe("INVALID_CONFIG");
  });

  test("disables a queue that it no longer lists, which keeps and accepts tasks until it is restored", async () => {
    const { jobs, apply } = await start();
    await jobs.add("kept");
    expect(await apply("queue: []")).toEqual(["jobs DISABLED"]);
    expect(await apply("queue: []")).toEqual([]);
    await jobs.add("accepted");
    expect((await jobs.resume()).queue).toMatchObject({ state: QueueState.DISABLED, listedInFile: false });
    expect(await jobs.leaseNames()).toEqual([]);
    expect(await apply(JOBS)).toEqual(["jobs RESTORED"]);
    expect(await jobs.leaseNames()).toEqual(["kept", "accepted"]);
  });

  test("leaves a queue that was made through the API alone", async () => {
    const { server, apply } = await start();
    const { queue } = await server.queues.putQueue({ queue: { name: "mine", mode: QueueMode.PULL } });
    expect(await apply(JOBS)).toEqual([]);
    expect((await server.queues.getQueue({ name: "mine" })).queue).toEqual(queue);
  });

  test("undoes PutQueue on a queue that it lists", async () => {
    const { server, jobs, apply } = await start();
    await server.queues.putQueue({ queue: { name: "jobs", mode: QueueMode.PULL, retry: { taskRetryLimit: 3 } } });
    expect(await apply(JOBS)).toEqual(["jobs UPDATED"]);
    expect((await jobs.read()).retry?.taskRetryLimit).toBeUndefined();
  });

  test("resumes a paused queue only with resume_paused_queues", async () => {
    const { jobs, apply } = await start();
    await jobs.pause();
    await apply(changed);
    expect((await jobs.read()).state).toBe(QueueState.PAUSED);
    expect(await apply(`resume_paused_queues: true\n${changed}`)).toEqual(["jobs RESUMED"]);
    expect((await jobs.read()).state).toBe(QueueState.RUNNING);
  });

  test.each(["live", "failed"])("cannot change the mode of a queue that holds a %s task", async (state) => {
    const { jobs, apply, everything } = await start();
    await (state === "live" ? jobs.add("a") : jobs.addFailed({ name: "a" }));
    const file = "total_storage_limit: 1K\nqueue:\n- { name: early, mode: pull }\n- { name: jobs, rate: 1/s }";
    const before = await everything();
    for (const flags of [{}, { dryRun: true }, { force: true }]) {
      expect(await verdict(apply(file, flags))).toBe("QUEUE_IN_USE");
    }
    expect(await everything()).toEqual(before);
    await jobs.purge();
    await apply(file);
    expect((await jobs.read()).mode).toBe(QueueMode.PUSH);
  });

  test("needs force to bring back a queue that was just deleted", async () => {
    const { server, apply } = await start();
    await apply("queue: []");
    await server.queues.deleteQueue({ name: "jobs" });
    expect(await verdict(apply(JOBS))).toBe("TOMBSTONED_QUEUE");
    expect(await apply(JOBS, { force: true })).toEqual(["jobs CREATED"]);
  });
});
