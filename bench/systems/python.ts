import { execFileSync } from "node:child_process";
import { inClone, startWithLeasehold } from "./other-languages.js";
import type { System } from "./system.js";

const PYTHON = "/usr/bin/python3";

export const pythonClient: System = {
  name: "Leasehold, from Python",
  start() {
    const example = inClone("examples/python");
    execFileSync(PYTHON, ["generate_stubs.py"], { cwd: example });
    const variables = { PYTHONPATH: example, no_grpc_proxy: "127.0.0.1" };
    return startWithLeasehold(
      (server) => [PYTHON, inClone("bench/clients/example_worker.py"), server.address],
      variables,
    );
  },
};
