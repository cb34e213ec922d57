import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: ["test/support/postgres-instance.ts"],
    // Every test has a server and a store of its own, so files can share a worker and load the code once.
    isolate: false,
    maxWorkers: "100%",
    // No test measures time: these only keep a hung one from blocking the run, even on a busy machine.
    testTimeout: 60_000,
    hookTimeout: 30_000,
    expect: { poll: { interval: 5, timeout: 15_000 } },
  },
});
