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

test("infers names and arguments, even of a function that defers itself, and the handler fits each server", () => {
  const options = {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    lib: ["lib.es2023.d.ts"],
    types: ["node"],
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (name) => (name === FILE ? PROGRAM : ts.sys.readFile(name));
  const diagnostics = ts.getPreEmitDiagnostics(ts.createProgram([FILE], options, host));
  expect(ts.formatDiagnostics(diagnostics, host)).toBe("");
});
