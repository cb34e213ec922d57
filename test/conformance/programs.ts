import { fileURLToPath } from "node:url";
import { buildGoProgram } from "../support/go.js";
import { HAS_PYTHON, PYTHON, PYTHON_ENV } from "../support/python.js";

export interface Program {
  readonly name: string;
  /** Builds the program if need be, in an empty folder, and returns its command line. It is called once. */
  prepare(folder: string): readonly string[] | Promise<readonly string[]>;
  readonly env?: Readonly<Record<string, string>>;
  /** Whether a worker can serve only one queue. */
  readonly hasOneQueue?: boolean;
}

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));

export const PROGRAMS: readonly Program[] = [
  { name: "TypeScript", prepare: () => [process.execPath, pathOf("programs/worker.mjs")] },
  {
    name: "Command",
    prepare: () => ["sh", pathOf("programs/worker.sh"), process.execPath, pathOf("../../dist/src/cli/main.js")],
    hasOneQueue: true,
  },
  ...(HAS_PYTHON ? [{ name: "Python", prepare: () => [PYTHON, pathOf("programs/worker.py")], env: PYTHON_ENV }] : []),
  { name: "Go", prepare: async (folder) => [await buildGoProgram(pathOf("programs/worker.go"), folder)] },
];
