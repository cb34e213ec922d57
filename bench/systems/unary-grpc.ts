import { connect, seconds } from "../../test/support/rpc.js";
import { startLeasehold } from "../support/server.js";
import { JOBS } from "./leasehold.js";
import { drainBy, type System } from "./system.js";

/** What a client in another language gets from its generated stubs: one gRPC call for each call. */
export const unaryGrpc: System = {
  name: "Leasehold, unary gRPC",
  async start() {
    const server = await startLeasehold([JOBS]);
    const { tasks: rpc, close } = connect(server.address);
    const queue = JOBS.name;
    return {
      enqueue(payloads) {
        const requests = payloads.map((payload) => ({ queue, task: { payload: Buffer.from(payload) } }));
        return requests.length === 1 ? rpc.enqueueTask(requests[0]) : rpc.enqueueTasks({ requests });
      },
      drain: (workload, tally) =>
        drainBy(workload, async () => {
          const { tasks } = await rpc.leaseTasks({ queue, maxTasks: workload.batch, leaseDuration: seconds(60) });
          for (const { payload } of tasks) tally.receive(Buffer.from(payload).toString());
          const requests = tasks.map(({ name, leaseToken }) => ({ queue, name, leaseToken }));
          if (requests.length > 0)
            await (requests.length === 1 ? rpc.deleteTask(requests[0]) : rpc.deleteTasks({ requests }));
          return tasks.length;
        }),
      remaining: async () => (await server.client.queue(queue).get()).stats.tasks,
      async stop() {
        close();
        await server.stop();
      },
    };
  },
};
