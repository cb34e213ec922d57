import { Redis } from "ioredis";
import { end } from "../../test/support/children.js";
import { PYTHON_ENV } from "../../test/support/python.js";
import { startRedis } from "./bullmq.js";
import { inClone, startClient, startWithLeasehold } from "./other-languages.js";
import type { System } from "./system.js";

/** Where docs/performance.md has conda-forge's Python and Celery installed. Both systems run on this interpreter. */
const PYTHON = inClone(".cache/bench-python/bin/python");

export const pythonClient: System = {
  name: "Leasehold, from Python",
  needs: PYTHON,
  start: () =>
    startWithLeasehold(({ httpUrl }) => [PYTHON, inClone("bench/clients/python_library.py"), httpUrl], PYTHON_ENV),
};

export const celery: System = {
  name: "Celery",
  needs: PYTHON,
  async start() {
    const { connection, redis } = await startRedis();
    const reader = new Redis(connection);
    const command = [PYTHON, inClone("bench/clients/python_celery.py"), `redis://127.0.0.1:${connection.port}`];
    const server = {
      remaining: async () => (await reader.llen("jobs")) + (await reader.hlen("unacked")),
      async stop() {
        reader.disconnect();
        await end(redis);
      },
    };
    return startClient(command, {}, server);
  },
};
