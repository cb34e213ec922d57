import { spawnSync } from "node:child_process";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";

/** Where docs/performance.md has conda-forge's RabbitMQ, Redis and Node installed. */
const CONDA_PROGRAMS = fileURLToPath(new URL("../../.cache/bench/bin", import.meta.url));

process.env.PATH += delimiter + CONDA_PROGRAMS;

const [major, minor] = process.versions.node.split(".").map(Number);

/** Graphile Worker and pg-boss need Node 22.18. */
export const NEWER_NODE = major > 22 || (major === 22 && minor >= 18) ? process.execPath : join(CONDA_PROGRAMS, "node");

export function isInstalled(program: string): boolean {
  return spawnSync("which", [program]).status === 0;
}
