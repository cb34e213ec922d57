import { scratchFolder } from "../../test/support/children.js";
import { buildGoProgram } from "../../test/support/go.js";
import { inClone, startWithLeasehold } from "./other-languages.js";
import type { System } from "./system.js";

export const goClient: System = {
  name: "Leasehold, from Go",
  needs: "go",
  async start() {
    const program = await buildGoProgram(inClone("bench/clients/cycles.go"), scratchFolder());
    return startWithLeasehold((server) => [program, server.httpUrl]);
  },
};
