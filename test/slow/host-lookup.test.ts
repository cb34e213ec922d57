import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { createSchema } from "../support/postgres.js";
import { scratchDirectory, spawnProgram } from "../support/process.js";

const APP = fileURLToPath(new URL("../support/slow-names-app.js", import.meta.url));

const RESOLVER_FILES = {
  "resolv.conf": "nameserver 127.0.0.1\nsearch corp.test\noptions timeout:30 attempts:5\n",
  hosts: "127.0.0.1 localhost in-hosts-file\n",
  "nsswitch.conf": "hosts: files dns\n",
};

test("names that get no answer hold up neither other names nor a reconnection to PostgreSQL", async ({ skip }) => {
  const cwd = scratchDirectory();
  for (const [name, text] of Object.entries(RESOLVER_FILES)) writeFileSync(join(cwd, name), text);
  const mounts = Object.keys(RESOLVER_FILES).map((name) => `mount --bind ${name} /etc/${name}`);
  const setUp = ["PATH=$PATH:/usr/sbin ip link set lo up", ...mounts, 'exec "$@"'].join(" && ");
  const unshare = ["--map-root-user", "--mount", "--net", "sh", "-c", setUp, "sh"];
  skip(spawnSync("unshare", [...unshare, "true"], { cwd }).status !== 0, "unshare cannot make a private network here");

  const { location, remove } = createSchema();
  onTestFinished(remove);
  // A Unix socket is the only way out of the private network.
  const { hostname, port } = new URL(location);
  const relay = createServer((socket) => pipeline(socket, connect(Number(port || 5432), hostname), socket, () => {}));
  await once(relay.listen(join(cwd, "database")), "listening");
  onTestFinished(() => void relay.close());
  const store = Object.assign(new URL(location), { host: "database.test:5432" }).href;

  const app = spawnProgram([process.execPath, APP, store, "database"], { cwd, wrapper: ["unshare", ...unshare] });
  const { status, stdout, stderr } = await app.exited;
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  expect(stdout.trim().split("\n")).toEqual([
    "reached 127.0.0.1 localhost with 0 child processes",
    "reached in-hosts-file quick.test short",
    "getaddrinfo ENOTFOUND missing.test",
    "reconnected to the database",
    "reached the slow hosts",
    "reached a host though no child can start",
  ]);
});
