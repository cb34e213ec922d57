import { expect, test } from "vitest";
import { GO_ENV, GO_LIBRARY } from "../support/go.js";
import { spawnProgram } from "../support/process.js";

test("the Go library's own tests pass under the race detector", { timeout: 300_000 }, async () => {
  const commandLine = ["go", "test", "-race", "-count=1", "-timeout=200s", "."];
  const { status, stdout, stderr } = await spawnProgram(commandLine, { cwd: GO_LIBRARY, env: GO_ENV }).exited;
  expect(status, stdout + stderr).toBe(0);
});
