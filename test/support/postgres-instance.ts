import { type ChildProcess, execFile, execFileSync, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { chownSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import type { TestProject } from "vitest/node";
import { findPostgresPrograms } from "./postgres-programs.js";

declare module "vitest" {
  interface ProvidedContext {
    postgresUrl: string;
  }
}

export interface PostgresInstance {
  /** Of the database `postgres`, as a superuser. It stays the same across a restart. */
  readonly url: string;
  /** Ends every connection and stops. `crash` skips the checkpoint, so the next start has to recover. */
  stop(how?: "clean" | "crash"): Promise<void>;
  start(): Promise<void>;
  /** Starts a streaming standby from a base backup. It has the same roles and settings, and another port. */
  launchStandby(): Promise<PostgresInstance>;
  /** Stops all its processes where they are, until the returned function is called. Its connections stay open. */
  stall(): () => void;
  /** Stops it and deletes its files. */
  remove(): Promise<void>;
}

const SETTINGS = {
  listen_addresses: "127.0.0.1",
  unix_socket_directories: "",
  max_connections: 300,
  // This is the default from version 14 on.
  password_encryption: "scram-sha-256",
  // What has been written outlives the process without it, and no test cuts the power.
  fsync: "off",
};

/** Vitest's global setup: the one server that the whole run shares. */
export async function setup(project: TestProject): Promise<() => Promise<void>> {
  const given = process.env.LEASEHOLD_TEST_POSTGRES;
  const server = given ? { url: given, remove: async () => {} } : await launchPostgres();
  project.provide("postgresUrl", server.url);
  return server.remove;
}

/** Starts a PostgreSQL of its own from the installed programs, on loopback and with its files in a temporary folder. */
export function launchPostgres(overrides: Record<string, string> = {}): Promise<PostgresInstance> {
  return launch(overrides, undefined);
}

async function launch(overrides: Record<string, string>, primaryUrl: string | undefined): Promise<PostgresInstance> {
  const bin = findPostgresPrograms();
  const user = unprivilegedUser();
  // Root's own temporary folder may be closed to others.
  const home = mkdtempSync(join(user ? "/tmp" : tmpdir(), "leasehold-postgres-"));
  const options = { ...user, cwd: home, env: { ...process.env, LC_ALL: "C" } };
  const password = primaryUrl ? new URL(primaryUrl).password : crypto.randomUUID();
  const port = await freePort();
  const url = `postgres://postgres:${password}@127.0.0.1:${port}/postgres`;
  const stalled: number[] = [];
  let child: ChildProcess | undefined;

  async function start() {
    const settings = Object.entries({ ...SETTINGS, ...overrides, port }).map(([name, value]) => `--${name}=${value}`);
    child = spawn(join(bin, "postgres"), ["-D", "data", ...settings], {
      ...options,
      stdio: ["ignore", "ignore", "pipe"],
    });
    await ready(child);
  }

  function stall() {
    const pid = child?.pid as number;
    process.kill(pid, "SIGSTOP");
    // Each of PostgreSQL's processes has a process group of its own. A stopped parent reaps none of them.
    const children = execFileSync("pgrep", ["-P", String(pid)], { encoding: "utf8" });
    stalled.push(...children.trim().split("\n").map(Number), pid);
    for (const each of stalled) process.kill(each, "SIGSTOP");
    return wake;
  }

  function wake() {
    for (const each of stalled.splice(0)) process.kill(each, "SIGCONT");
  }

  async function stop(how = "clean") {
    wake();
    if (child?.kill(how === "crash" ? "SIGQUIT" : "SIGINT")) await once(child, "exit");
    child = undefined;
  }

  async function remove() {
    await stop("crash");
    rmSync(home, { recursive: true, force: true });
  }

  try {
    writeFileSync(join(home, "password"), password, { mode: 0o600 });
    if (user) for (const path of [home, join(home, "password")]) chownSync(path, user.uid, user.gid);
    const access = ["--username=postgres", "--auth=password", "--pwfile=password"];
    const [program, ...args] = primaryUrl
      ? ["pg_basebackup", "--dbname", primaryUrl, "--write-recovery-conf", "--checkpoint=fast"]
      : ["initdb", "--encoding=UTF8", ...access];
    await promisify(execFile)(join(bin, program), ["-D", "data", "--no-sync", ...args], options);
    await start();
  } catch (error) {
    await remove();
    throw new Error("PostgreSQL did not start; LEASEHOLD_TEST_POSTGRES can name another server", { cause: error });
  }
  return { url, start, stop, stall, remove, launchStandby: () => launch(overrides, url) };
}

/** PostgreSQL refuses to run as root. */
export function unprivilegedUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }));
  return { uid: id("-u"), gid: id("-g") };
}

/**
 * The port is below those that the system hands out by itself, so no connection takes it before its program has started,
 * or while that program restarts.
 */
export async function freePort(): Promise<number> {
  const port = randomInt(10_000, 32_768);
  const server = createServer().listen(port, "127.0.0.1");
  const isFree = await once(server, "listening").then(Boolean, () => false);
  if (!isFree) return freePort();
  await once(server.close(), "close");
  return port;
}

function ready(child: ChildProcess): Promise<void> {
  return new Promise((resolve, reject) => {
    let log = "";
    child.stderr?.on("data", function collect(text) {
      log += text;
      if (!/ready to accept (read.only )?connections/.test(log)) return;
      child.stderr?.off("data", collect).resume();
      resolve();
    });
    child.once("error", reject).once("close", () => reject(new Error(`postgres ended:\n${log}`)));
  });
}
