import { fileURLToPath } from "node:url";
import ts from "typescript";
import { expect, test } from "vitest";

// In the checkout, so that the package resolves by its own name.
const FILE = fileURLToPath(new URL("program.ts", import.meta.url));
const PROGRAM = `
import { createServer } from "node:http";
import express from "express";
import { Deferred, Leasehold } from "leasehold/client";

const deferred = new Deferred(new Leasehold(), {
  count: (from: bigint, label?: string) => deferred.defer("count", [from - 1n, label]),
  async rest() {},
});
deferred.defer("count", [1n], { countdownSeconds: 1 });
deferred.defer("rest", []);
// @ts-expect-error
deferred.defer("other", []);
// @ts-expect-error
deferred.defer("count", [1]);
// @ts-expect-error
deferred.defer("count", []);

createServer(deferred.handler);
express().post(deferred.path, deferred.handler);
export const fetch: (request: Request, env: object) => Promise<Response> = deferred.handler;
`;
const RESULTS = `
import { type BatchHandler, Leasehold, type Queue, type TaskHandler } from "leasehold/client";

const old = new Leasehold().queue<{ id: number }>();
declare const anything: () => unknown;
const handlers: [TaskHandler, BatchHandler] = [anything, anything];
for (const handler of [anything, () => {}, async () => 1n]) [old.work(handler), old.workBatches(handler)];
old.work(handlers[0]);

const typed = new Leasehold().queue<{ id: number }, { at: Date }>();
export const untyped: Queue[] = [old, typed];
typed.work(async (task, signal) => (signal.aborted ? undefined : { at: new Date(task.json().id) }));
typed.work(async () => {});
typed.workBatches((tasks) => tasks.map(() => ({ at: new Date() })));
// @ts-expect-error
typed.work(() => ({ at: 1 }));
// @ts-expect-error
typed.workBatches(() => [{ at: 1 }]);
export const at: Promise<string> = typed.run({ json: { id: 1 } }).then((done) => done.json().at);
`;
const WORKFLOWS = `
import { Deferred, Leasehold } from "leasehold/client";

const client = new Leasehold();
const deferred = new Deferred(client, { report() {} });
const flow = await client.createWorkflow({
  tasks: [{ key: "a", queue: "q", json: [1] }, { key: "b", after: ["a"], ...deferred.taskSpec("report", []) }],
  onFinish: deferred.taskSpec("report", []),
});
client.queue().work(async (task) => [...(await task.results()).values()].reduce((sum, r) => sum + r.json(), 0));
client.queue().work((task) => task.workflow.add([{ key: "c" }]));
export const rows = (await flow.results()).get("a")?.json<{ rows: number }>().rows;
// @ts-expect-error
flow.add([{ key: "d", dedupKey: "k" }]);
`;

test.for([
  ["Deferred infers names and arguments, even of a function that defers itself, and fits each server", PROGRAM],
  ["a result has the type that arrives, and a queue with no result type takes any handler", RESULTS],
  ["a workflow takes deferred calls, and its handle and results need no cast", WORKFLOWS],
])("%s", ([, program]) => {
  const options = {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    lib: ["lib.es2023.d.ts"],
    types: ["node"],
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (name) => (name === FILE ? program : ts.sys.readFile(name));
  const diagnostics = ts.getPreEmitDiagnostics(ts.createProgram([FILE], options, host));
  expect(ts.formatDiagnostics(diagnostics, host)).toBe("");
});
