import { expect, test } from "vitest";
import { commandLine } from "../cli/terminal.js";
import { startWithQueues, times } from "../support/queue.js";

test("a wait draws a bar on a terminal, and erases it when its timeout is over", async () => {
  const { server, jobs } = await startWithQueues();
  await server.workflows.createWorkflow({
    name: "flow",
    tasks: times(4, (index) => ({ key: `k${index}`, queue: "jobs" })),
  });
  await jobs.finish(await jobs.leaseOne());
  const { status, stderr } = await commandLine(server)("workflows wait flow --timeout 3", { isTTY: true });
  expect(status).toBe(1);
  expect(stderr).toContain("] 25%\r\x1b[KDEADLINE_EXCEEDED");
});

test("show does not list all the tasks of a large workflow to count them", async () => {
  const { server } = await startWithQueues();
  await server.workflows.createWorkflow({ name: "flow", tasks: [{ key: "first", queue: "jobs" }] });
  for (let call = 0; call < 12; call++) {
    const tasks = times(1000, (index) => ({ key: `k${call}-${index}`, queue: "jobs", after: ["first"] }));
    await server.workflows.addWorkflowTasks({ name: "flow", tasks });
  }
  expect((await commandLine(server)("workflows show flow")).stdout).toMatch(
    /^Due: 1\n.*\n.*first.*\nBlocked: 12,000$/m,
  );
});
