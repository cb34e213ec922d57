import { execFile, spawnSync } from "node:child_process";
import { chownSync, mkdtempSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { onTestFinished, vi } from "vitest";
import { parseAddress } from "../../src/store/postgres/connection/address.js";
import { openFirstConnection } from "../../src/store/postgres/connection/first-connection.js";
import { unprivilegedUser } from "../support/postgres-instance.js";
import { scratchDirectory } from "../support/process.js";

export const HAS_PSQL = spawnSync("psql", ["--version"]).status === 0;

/** What a URL decides about a session. Each program's own default name is left out. */
const DESCRIBE_SESSION = `
  SELECT json_build_object(
    'user', usename, 'database', datname, 'via', coalesce(host(inet_server_addr()), 'socket'),
    'port', current_setting('port')::int, 'name', regexp_replace(application_name, '^(psql|leasehold)$', ''),
    'workMem', current_setting('work_mem'), 'tls', ssl, 'text', 'é' || length('é')) AS session
  FROM pg_stat_activity JOIN pg_stat_ssl USING (pid) WHERE pid = pg_backend_pid()`;

/** The session that psql gets with a URL, or its error. */
export function psqlSession(url: string): Promise<object> {
  return promisify(execFile)("psql", ["-XAtw", "-d", url, "-c", DESCRIBE_SESSION]).then(
    ({ stdout }) => JSON.parse(stdout),
    ({ stderr }) => ({ error: stderr }),
  );
}

/** The session that Leasehold gets with a URL, or its error. */
export async function ownSession(url: string): Promise<object> {
  try {
    const { client } = await openFirstConnection(parseAddress(url), async () => {});
    return (await client.query(DESCRIBE_SESSION).finally(() => client.end())).rows[0].session;
  } catch (error) {
    return { error: (error as Error).message };
  }
}

/** Hides the developer's own PG* variables and files until the test ends. Gives the new home folder. */
export function isolateEnvironment(): string {
  const home = scratchDirectory();
  for (const name of Object.keys(process.env)) if (name.startsWith("PG")) vi.stubEnv(name, undefined);
  vi.stubEnv("HOME", home);
  onTestFinished(() => void vi.unstubAllEnvs());
  return home;
}

/** A folder with these files, all of which belong to the user that PostgreSQL runs as. */
export function postgresFolder(files: Record<string, string> = {}): string {
  const folder = mkdtempSync("/tmp/leasehold-a+b@c-");
  const user = unprivilegedUser();
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, { mode: 0o600 });
  if (user) for (const name of ["", ...Object.keys(files)]) chownSync(join(folder, name), user.uid, user.gid);
  return folder;
}
