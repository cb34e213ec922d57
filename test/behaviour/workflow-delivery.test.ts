import { decodeJwt } from "jose";
import { expect, test } from "vitest";
import { WorkflowState } from "../../gen/leasehold/v1/workflow_service_pb.js";
import { Code } from "../../src/core/errors.js";
import { MINUTE } from "../../src/core/time.js";
import { codeOf, sdkOf } from "../support/app-engine.js";
import { cloudTasksBeta, queuePath, refused, taskPath } from "../support/cloud-tasks.js";
import { startPush } from "../support/push.js";
import { text } from "../support/rpc.js";
import { START } from "../support/server.js";
import { item, ON_FINISH, startWithWorkflows, WorkflowDriver } from "../support/workflow-driver.js";

test("push tasks go out in order, with signed headers that a task cannot forge, and keep their responses", async () => {
  const push = await startPush({
    behaviour: ({ respond, taskName }) => respond(200, {}, `${taskName} done`),
    server: () => ({ signRequests: true }),
  });
  const flow = new WorkflowDriver(push.server);
  await flow.create([item("a"), item("b", ["a"])], { onFinish: { queue: "jobs" } });
  await push.handler.nth(3);
  const said = push.handler.deliveries.map(({ headers }) => {
    const claims = decodeJwt(String(headers.authorization).replace("Bearer ", ""));
    expect([claims.workflow, claims.workflow_key]).toEqual([
      headers["x-leasehold-workflow"],
      headers["x-leasehold-workflow-key"],
    ]);
    return `${claims.workflow}/${claims.workflow_key}`;
  });
  expect(said).toEqual(["flow/a", "flow/b", "flow/"]);
  expect((await flow.tasks({ results: true })).map(({ result }) => text(result))).toEqual(["a done", "b done"]);
  for (const name of ["X-Leasehold-Workflow", "x_leasehold_workflow_key"]) {
    expect(Object.values((await push.deliver({ headers: { [name]: "forged" } })).headers)).not.toContain("forged");
  }
});

test("Cloud Tasks shows a blocked task, cannot run or acknowledge it, and knows no skipped one", async () => {
  const { server, flow } = await startWithWorkflows();
  await flow.create([item("a"), item("b", ["a"]), item("c", ["b"]), item("push", ["a"], {}, "idle")]);
  const client = cloudTasksBeta(server);
  const [parent, name] = [queuePath("jobs"), taskPath("jobs", "b")];
  const listed = async () => (await client.listTasks({ parent }))[0].map((task) => task.name?.split("/").at(-1));
  expect(await listed()).toEqual(["a", "b", "c"]);
  const [{ scheduleTime }] = await client.getTask({ name });
  await refused(client.acknowledgeTask({ name, scheduleTime }), Code.FAILED_PRECONDITION, "schedule_time");
  await refused(client.cancelLease({ name, scheduleTime }), Code.FAILED_PRECONDITION, "schedule_time");
  await refused(client.runTask({ name: taskPath("idle", "push") }), Code.FAILED_PRECONDITION, "blocked");
  await client.deleteTask({ name });
  expect(await flow.states()).toBe("a:due b:cancelled c:skipped push:blocked");
  await refused(client.getTask({ name: taskPath("jobs", "c") }), Code.NOT_FOUND, "");
  expect(await listed()).toEqual(["a"]);
});

test("App Engine's port counts a blocked task, leases it only once it is released, and completes it", async () => {
  const { server, flow } = await startWithWorkflows({ appEngine: {} });
  await flow.create([item("a"), item("b", ["a"])], { onFinish: { ...ON_FINISH, queue: "jobs" } });
  const sdk = sdkOf(server);
  expect(await sdk.stats("jobs")).toMatchObject([{ tasks: 3 }]);
  expect(await codeOf(sdk.modify({ name: "b", etaMicros: BigInt(START) * 1000n }, 60))).toBe("TASK_LEASE_EXPIRED");
  expect(await sdk.delete("report")).not.toEqual(["OK"]);
  for (const name of ["a", "b", "report"]) {
    expect(await sdk.lease()).toMatchObject([{ name }]);
    await sdk.delete(name);
    await server.settled();
  }
  expect((await flow.read(MINUTE)).state).toBe(WorkflowState.COMPLETED);
});
