import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // No test measures time: these only keep a hung one from blocking the run, even on a busy machine.
    testTimeout: 60_000,
    hookTimeout: 30_000,
    expect: { poll: { interval: 5, timeout: 15_000 } },
  },
});
