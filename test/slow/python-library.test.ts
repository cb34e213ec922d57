import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../packaging/project.js";
import { spawnProgram } from "../support/process.js";
import { HAS_PYTHON, PYTHON } from "../support/python.js";

test.skipIf(!HAS_PYTHON)("the Python library passes its own tests", { timeout: 600_000 }, async () => {
  const pytest = [PYTHON, "-m", "pytest", "--quiet", "--tb=short"];
  const { status, stdout, stderr } = await spawnProgram(pytest, { cwd: join(ROOT, "clients/python") }).exited;
  expect(status, stdout + stderr).toBe(0);
});
