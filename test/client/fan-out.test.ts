import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { expect, test } from "vitest";

const MAIN = fileURLToPath(new URL("../../examples/fan-out/main.js", import.meta.url));

test("the fan-out example reports the shard that fails for good, and reaches the right total after a retry", async () => {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [MAIN, "7"], { timeout: 50_000 });
  const n = 1_000_000n;
  expect(stdout).toContain(`total: ${(n * (n + 1n) * (2n * n + 1n)) / 6n}\n`);
  expect(stdout).toMatch(
    /^shard-613 failed for good: .*the input is corrupt\nafter a retry, the workflow is completed\n/,
  );
  expect(Number(/(\d+) attempts failed/.exec(stdout)?.[1])).toBeGreaterThan(100);
  expect(stderr).toBe("");
});
