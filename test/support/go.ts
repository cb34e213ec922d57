import { execFile } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

export const GO_LIBRARY = fileURLToPath(new URL("../../clients/go", import.meta.url));

/** With these, Go downloads neither modules nor a newer version of itself. */
export const GO_ENV = { GOTOOLCHAIN: "local", GOPROXY: "off", GOFLAGS: "-buildvcs=false" };

/** Builds a program of one file that imports the library, and resolves with its path in `folder`. */
export async function buildGoProgram(source: string, folder: string): Promise<string> {
  const program = join(folder, "program");
  const env = { ...process.env, ...GO_ENV };
  await promisify(execFile)("go", ["build", "-o", program, source], { cwd: GO_LIBRARY, env });
  return program;
}
