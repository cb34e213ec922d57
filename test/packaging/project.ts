import { execFile } from "node:child_process";
import { mkdir, mkdtemp, rm, symlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const TSC = join(ROOT, "node_modules/typescript/bin/tsc");

/** A user's project, outside the clone. */
export interface Project {
  readonly directory: string;
  /** Stands in for an install, with no network. */
  link(name: string, source?: string): Promise<void>;
  remove(): Promise<void>;
}

export async function createProject(): Promise<Project> {
  const directory = await mkdtemp(join(tmpdir(), "leasehold-project-"));
  return {
    directory,
    async link(name, source = join(ROOT, "node_modules", name)) {
      const path = join(directory, "node_modules", name);
      await mkdir(dirname(path), { recursive: true });
      await symlink(source, path);
    },
    remove: () => rm(directory, { recursive: true, force: true }),
  };
}

/** Resolves with what a program printed. If it fails, the error has all its output. */
export function run(command: string, args: string[], cwd: string, variables: NodeJS.ProcessEnv = {}): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(command, args, { cwd, env: { ...process.env, ...variables }, timeout: 55_000 }, (error, stdout) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout),
    );
  });
}
