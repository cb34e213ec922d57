import { defaultExclude, defineConfig } from "vitest/config";

export const SHARED = {
  // Every test has a server and a store of its own, so files can share a worker and load the code once.
  isolate: false,
  maxWorkers: "100%",
  // No test measures time: these only keep a hung one from blocking the run, even on a busy machine.
  testTimeout: 60_000,
  hookTimeout: 30_000,
  expect: { poll: { interval: 5, timeout: 15_000 } },
};

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          ...SHARED,
          name: "sqlite",
          include: ["test/**/*.test.ts"],
          exclude: [...defaultExclude, "test/browser/**"],
          provide: { store: "sqlite" },
        },
      },
      {
        test: { ...SHARED, name: "postgres", include: ["test/behaviour/**/*.test.ts"], provide: { store: "postgres" } },
      },
    ],
    globalSetup: ["test/support/postgres-instance.ts"],
  },
});
