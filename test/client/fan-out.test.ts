import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { expect, test } from "vitest";

const MAIN = fileURLToPath(new URL("../../examples/fan-out/main.js", import.meta.url));

test("the fan-out example reaches the right total though shards fail and repeat", async () => {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [MAIN, "7"], { timeout: 50_000 });
  const n = 1_000_000n;
  expect(stdout).toContain(`total: ${(n * (n + 1n) * (2n * n + 1n)) / 6n}\n`);
  expect(Number(/(\d+) of them after saving/.exec(stdout)?.[1])).toBeGreaterThan(100);
  expect(stderr).toBe("");
});
