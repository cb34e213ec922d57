import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { scratchDirectory, spawnProgram } from "../support/process.js";

const APP = fileURLToPath(new URL("../support/slow-names-app.js", import.meta.url));

const RESOLVER_FILES = {
  "resolv.conf": "nameserver 127.0.0.1\nsearch corp.test\noptions timeout:30 attempts:5\n",
  hosts: "127.0.0.1 localhost in-hosts-file\n",
  "nsswitch.conf": "hosts: files dns\n",
};

test("names that get no answer hold up neither other names nor the server's own look-ups", async ({ skip }) => {
  const cwd = scratchDirectory();
  for (const [name, text] of Object.entries(RESOLVER_FILES)) writeFileSync(join(cwd, name), text);
  const mounts = Object.keys(RESOLVER_FILES).map((name) => `mount --bind ${name} /etc/${name}`);
  const setUp = ["PATH=$PATH:/usr/sbin ip link set lo up", ...mounts, 'exec "$@"'].join(" && ");
  const unshare = ["--map-root-user", "--mount", "--net", "sh", "-c", setUp, "sh"];
  skip(spawnSync("unshare", [...unshare, "true"], { cwd }).status !== 0, "unshare cannot make a private network here");

  const app = spawnProgram([process.execPath, APP], { cwd, wrapper: ["unshare", ...unshare] });
  const { status, stdout, stderr } = await app.exited;
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  expect(stdout.trim().split("\n")).toEqual([
    "reached in-hosts-file localhost quick.test short",
    "the database is at 127.0.0.1",
    "getaddrinfo ENOTFOUND missing.test",
    "reached the slow hosts",
  ]);
});
