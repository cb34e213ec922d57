import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, it } from "vitest";
import { SETTINGS, variableOf } from "../../src/config/setting-table.js";
import { loadSettings } from "../../src/config/settings.js";
import { UsageError } from "../../src/core/errors.js";
import { DEFAULT_POLICY } from "../../src/core/limits.js";

const directory = mkdtempSync(join(tmpdir(), "leasehold-settings-"));
const file = join(directory, "leasehold.yaml");
afterAll(() => rmSync(directory, { recursive: true }));

function load(text, flags = {}, environment = {}) {
  writeFileSync(file, text);
  return loadSettings({ flags, environment: { LEASEHOLD_CONFIG: file, ...environment } });
}

const prefixesOf = (variable: string) => [...variable.matchAll(/_|$/g)].map(({ index }) => variable.slice(0, index));

it("has defaults", async () => {
  const defaults = { store: "./leasehold.db", host: "127.0.0.1", port: 8123, httpPort: 8124, services: [] };
  const pushing = { allowUrls: [], allowHosts: [], signRequests: false };
  const others = { appEngineHost: "127.0.0.1", logLevel: "info", logFormat: "auto" };
  const { principals, readAgain: _, ...settings } = await load("");
  expect(principals).toEqual([]);
  expect(settings).toEqual({ ...defaults, ...pushing, ...others, ...DEFAULT_POLICY });
});

it("prefers a flag to a variable, and a variable that is not empty to the file", async () => {
  const environment = { LEASEHOLD_PORT: "2", LEASEHOLD_HTTP_PORT: "2", LEASEHOLD_HOST: "" };
  const settings = await load("port: 1\nhttp_port: 1\nhost: localhost", { port: ["0"] }, environment);
  expect(settings).toMatchObject({ port: 0, httpPort: 2, host: "localhost" });
});

it.each(["tcp://192.0.2.7:8123", "udp://192.0.2.7:53", "tcp://[2001:db8::7]:8123"])(
  "ignores what Kubernetes and Docker's links set for a service at %s",
  async (link) => {
    // A service can have any name, so each setting's variable is tried as the start of the names that it sets.
    const services = ["LEASEHOLD", ...Object.values(SETTINGS).flatMap((setting) => prefixesOf(variableOf(setting)))];
    const variables = services.flatMap((name) => [
      ...["PORT", "PORT_8123_TCP"].map((ending) => [`${name}_${ending}`, link]),
      ...["SERVICE_HOST", "PORT_8123_TCP_ADDR"].map((ending) => [`${name}_${ending}`, "192.0.2.7"]),
      ...["SERVICE_PORT", "SERVICE_PORT_HTTP", "PORT_8123_TCP_PORT"].map((ending) => [`${name}_${ending}`, "8123"]),
      ...["NAME", "PORT_8123_TCP_PROTO", "ENV_LEASEHOLD_STORE"].map((ending) => [`${name}_${ending}`, "tcp"]),
    ]);
    const { readAgain: _, ...expected } = await load("http_port: 9");
    expect(await load("http_port: 9", {}, Object.fromEntries(variables))).toMatchObject({ ...expected, port: 8123 });
  },
);

it("refuses that form in a flag, and any other bad port in a variable", async () => {
  await expect(load("", { port: ["tcp://192.0.2.7:8123"] })).rejects.toThrow("--port must be");
  await expect(load("", {}, { LEASEHOLD_PORT: "192.0.2.7:8123" })).rejects.toThrow("LEASEHOLD_PORT must be");
});

it("takes a blank variable as unset, and drops a final line break", async () => {
  const blank = { LEASEHOLD_SERVICE: " , ", LEASEHOLD_PORT: "\n", LEASEHOLD_STORE: " " };
  const fromFile = await load('{ service: a=http://127.0.0.1:1, port: 1, store: ":memory:" }', {}, blank);
  expect(fromFile).toMatchObject({ services: [["a", expect.any(URL)]], port: 1, store: ":memory:" });
  const lines = { LEASEHOLD_HOST: "[::]\n", LEASEHOLD_SIGN_REQUESTS: "true\n", LEASEHOLD_STORE: "postgres://db/a\n" };
  expect(await load("", {}, lines)).toMatchObject({ host: "::", signRequests: true, store: "postgres://db/a" });
  expect(await load("", {}, { LEASEHOLD_STORE: "a.db\n" })).toMatchObject({ store: "a.db" });
});

it("reads durations and sizes", async () => {
  const durations =
    "eta_horizon: 90d, task_tombstone: 0, queue_tombstone: 1h, failed_retention: 2m, shutdown_grace: 0.5s";
  const sizes = "failed_storage_limit: 1G, finished_storage_limit: 3M, disk_reserve: 2K";
  expect(await load(`{${durations}, ${sizes}}`)).toMatchObject({
    etaHorizonMs: 7_776_000_000,
    taskTombstoneMs: 0,
    queueTombstoneMs: 3_600_000,
    failedRetentionMs: 120_000,
    shutdownGraceMs: 500,
    failedStorageLimitBytes: 2 ** 30,
    finishedStorageLimitBytes: 3 * 2 ** 20,
    diskReserveBytes: 2048,
  });
});

it("takes the file's paths, and only those, as relative to the file", async () => {
  const text = "queues: q.yaml\nstore: data/tasks.db";
  expect(await load(text)).toMatchObject({
    queues: join(directory, "q.yaml"),
    store: join(directory, "data/tasks.db"),
  });
  expect(await load(text, { store: ["here.db"] })).toMatchObject({ store: "here.db" });
  expect(await load('store: ":memory:"')).toMatchObject({ store: ":memory:" });
});

const [first, second] = ["a=http://127.0.0.1:1/x=y", "V2-dot-b=https://127.0.0.1:2"];

it.each([
  ["flags", "service: c=http://127.0.0.1:3", { service: [first, second] }, {}],
  ["a variable", "", {}, { LEASEHOLD_SERVICE: `${first}, ${second}` }],
  ["a list", `service:\n- ${first}\n- ${second}`, {}, {}],
  ["a mapping", `service:\n  ${first.replace("=", ": ")}\n  ${second.replace("=", ": ")}`, {}, {}],
])("reads services from %s", async (_, text, flags, environment) => {
  const { services } = await load(text, flags, environment);
  expect(services.map((pair) => pair.join(" "))).toEqual(["a http://127.0.0.1:1/x=y", "v2.b https://127.0.0.1:2/"]);
});

it("gives all of the file's errors with positions, even for a key that a flag overrides", async () => {
  const { message } = await load("prot: 1\nhttp_port: 65536", { http_port: ["1"] }).catch((error) => error);
  expect(message.split("\n")).toEqual([
    `${file}:1:1: unknown key "prot" in the file; the nearest known key is "port"`,
    `${file}:2:12: http_port must be a whole number from 0 to 65535, not "65536"`,
  ]);
});

it.each([
  "a",
  "=http://127.0.0.1",
  "a=127.0.0.1:1",
  "a=ftp://127.0.0.1",
  "a=http://127.0.0.1?q",
  "a=http://u:hush@127.0.0.1",
])("refuses --service %s", async (text) => {
  const error = await load("", { service: [text] }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  expect(error.message).toMatch(/^--service must be TARGET=URL/);
  expect(error.message).not.toContain("hush");
});

it("names the variable that has a bad value", async () => {
  await expect(load("", {}, { LEASEHOLD_PORT: "x" })).rejects.toThrow(/^LEASEHOLD_PORT must be/);
});
