import { defaultExclude, defineConfig } from "vitest/config";

const SHARED = {
  // Every test has a server and a store of its own, so files can share a worker and load the code once.
  isolate: false,
  maxWorkers: "100%",
  // No test measures time: these only keep a hung one from blocking the run, even on a busy machine.
  testTimeout: 60_000,
  hookTimeout: 30_000,
  expect: { poll: { interval: 5, timeout: 15_000 } },
};

const BROWSER = ["test/browser/*.test.ts"];

/** They flood a server, run the compiler or start many processes, and `npm test` has to stay under three minutes. */
const SLOW = [
  "test/{slow,docs,packaging,conformance}/*.test.ts",
  "test/postgres/{opening,copy,urls,tls,connection-limits,roles}.test.ts",
  "test/process/{start-up,crash,cloud-tasks-crash}.test.ts",
  "test/cli/commands.test.ts",
  "test/client/{deferred-types,worker-process,worker-isolation,outbox,fan-out,worker-leases}.test.ts",
  "test/cluster/{outage,frozen-server,database-work,races,maintenance,flow,pull,workflows,schedules}.test.ts",
  "test/compatibility/{release/*,stores}.test.ts",
];

/** Every behaviour test runs on both stores. On PostgreSQL, `npm test` runs those that depend most on the store. */
const BEHAVIOUR = [
  "test/behaviour/*.test.ts",
  "test/client/{results,schedules,workflows}.test.ts",
  "test/slow/large-workflows.test.ts",
  "test/conformance/*.test.ts",
];
const QUICK_ON_POSTGRES = [
  "test/behaviour/{enqueue,batches,names,dedup,storage,purge,listing,queues,restart}.test.ts",
  "test/behaviour/{leases,concurrent-leases,long-polls,lease-and-delete,priority,push-rate}.test.ts",
];

function project(name: string, store: "sqlite" | "postgres", include: string[], exclude: string[] = []) {
  return { test: { ...SHARED, name, include, exclude: [...defaultExclude, ...exclude], provide: { store } } };
}

export default defineConfig({
  test: {
    projects: [
      project("sqlite", "sqlite", ["test/**/*.test.ts"], [...SLOW, ...BROWSER]),
      project("postgres", "postgres", QUICK_ON_POSTGRES),
      project("slow", "sqlite", SLOW),
      project("slow on postgres", "postgres", BEHAVIOUR, QUICK_ON_POSTGRES),
      project("browser", "sqlite", BROWSER),
    ],
    globalSetup: ["test/support/postgres-instance.ts"],
  },
});
