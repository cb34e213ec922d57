import { copyFileSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../packaging/project.js";
import { GO_ENV, GO_LIBRARY } from "../support/go.js";
import { scratchDirectory, spawnProgram, startServerProcess } from "../support/process.js";

const SLOW = { timeout: 300_000 };
const PAGE = readFileSync(join(ROOT, "docs/go.md"), "utf8");
const blocksOf = (language: string) =>
  [...PAGE.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, "gms"))].map(([, code = ""]) => code);
const [WORKER = "", ...OTHERS] = blocksOf("go");
const FRAGMENTS = OTHERS.filter((code) => !code.startsWith("package "));
const TRACER = OTHERS.find((code) => code.includes("opentelemetry")) ?? "";

/** The page's fragments use these names without declaring them. */
const programOf = (fragments: readonly string[]) => `package main
import ("context"; "errors"; "fmt"; "time"; "leasehold")
type Image struct{ Width int }
func main() {
  ctx := context.Background()
  client, err := leasehold.NewClient(leasehold.Config{})
  if err != nil { panic(err) }
  thumbnails := leasehold.NewQueue[Image, Image](client, "thumbnails")
  ${fragments.map((code) => `if err := func() error {\n${code}return nil }(); err != nil { panic(err) }`).join("\n")}
}`;

async function run(commandLine: readonly string[], cwd: string, variables = {}) {
  const exit = await spawnProgram(commandLine, { cwd, env: { ...GO_ENV, ...variables } }).exited;
  expect(exit.status, exit.stderr).toBe(0);
  return exit.stdout;
}

const serve = async () => ({
  LEASEHOLD_URL: (await startServerProcess(["--queues", join(ROOT, "examples/queue.yaml")])).httpUrl,
});

/** Debian's Go packages are found only in the mode that came before modules. */
function gopath() {
  const folder = scratchDirectory();
  mkdirSync(join(folder, "src/app"), { recursive: true });
  return { source: join(folder, "src"), env: { GO111MODULE: "off", GOPATH: `${folder}:/usr/share/gocode` } };
}

test("the library installs in an empty folder as the page says, and the samples run", SLOW, async () => {
  const [folder, env] = [scratchDirectory(), await serve()];
  await run(["sh", "-ec", blocksOf("sh").join("").replace("/path/to/leasehold/", '"$CLONE"/')], folder, {
    CLONE: ROOT,
  });
  writeFileSync(join(folder, "main.go"), WORKER);
  mkdirSync(join(folder, "producer"));
  writeFileSync(join(folder, "producer/main.go"), programOf(FRAGMENTS));
  expect(await run(["go", "doc", "-all", "leasehold"], folder)).toContain("NoLookAhead bool");
  await run(["sh", "-ec", "go mod tidy; go mod vendor; go vet ./...; go build"], folder);

  const worker = spawnProgram([join(folder, "thumbnails")], { env });
  const promised = [...FRAGMENTS.join("").matchAll(/fmt\.Println\(.*\) \/\/ (.*\n)/g)].map(([, line]) => line);
  expect(promised).not.toEqual([]);
  expect(await run(["go", "run", "./producer"], folder, env)).toBe(promised.join(""));
  expect(await worker.stop()).toMatchObject({ status: 0, stderr: expect.stringContaining("the image is empty") });
});

test("the page's tracer makes one trace with OpenTelemetry's SDK", SLOW, async () => {
  const { source, env } = gopath();
  const app = join(source, "app");
  symlinkSync(GO_LIBRARY, join(source, "leasehold"));
  writeFileSync(join(app, "tracer.go"), TRACER);
  copyFileSync(join(ROOT, "test/docs/traced.go"), join(app, "main.go"));
  await run(["go", "vet", "."], app, env);
  expect((await run(["go", "run", "tracer.go", "main.go"], app, { ...env, ...(await serve()) })).split("\n")).toEqual([
    "consumer process thumbnails: Error, child of send thumbnails, linked to send thumbnails",
    "consumer process thumbnails: Unset, child of nothing, linked to send thumbnails",
    "internal request: Unset, child of nothing",
    "producer send thumbnails: Unset, child of request",
    "",
  ]);
});

test("protoc generates Go that compiles, with no mapping of packages", SLOW, async () => {
  const { source, env } = gopath();
  const protos = readdirSync(join(ROOT, "proto/leasehold/v1")).map((file) => `leasehold/v1/${file}`);
  await run(["protoc", "--proto_path=.", `--go_out=${source}`, ...protos], join(ROOT, "proto"));
  expect(readdirSync(join(source, "leasehold/v1"))).toHaveLength(protos.length);
  await run(["go", "build", "leasehold/v1"], source, env);
});
