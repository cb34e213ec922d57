import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** What each part of src/ may import besides itself. `gen` stands for the generated messages. */
const MAY_IMPORT: Record<string, string[]> = {
  core: [],
  config: ["core"],
  backpressure: ["core"],
  store: ["core"],
  engine: ["store", "core"],
  push: ["backpressure", "engine", "store", "core"],
  api: ["push", "backpressure", "engine", "store", "config", "core", "gen"],
  server: ["api", "push", "backpressure", "engine", "store", "core", "gen"],
  embedding: ["server", "api", "push", "config", "core"],
  index: ["embedding", "config", "core"],
  client: ["gen"],
  console: ["gen", "core"],
  testing: ["embedding", "server", "client", "config", "core"],
  cli: ["embedding", "client", "store", "config", "core"],
};

/** Packages that belong to one part, or to few. */
const ONLY_IN: Record<string, string[]> = {
  "better-sqlite3": ["store"],
  pg: ["store"],
  "@bufbuild/protobuf": ["api", "client", "console"],
  "@grpc/grpc-js": ["api", "client", "cli"],
};

function partOf(path: string): string {
  const [top, name] = relative(ROOT, path).split("/");
  return top === "src" ? name.replace(/\.[jt]s$/, "") : top.replace(/^gen-google$/, "gen");
}

function importsOf(file: string): string[] {
  const source = readFileSync(file, "utf8");
  return [...source.matchAll(/(?:\bfrom |\bimport\(?\s?)"([^"]+)"/g)].map(([, specifier]) => specifier);
}

function isAllowed(file: string, specifier: string): boolean {
  const part = partOf(file);
  if (specifier.startsWith(".")) return [part, ...MAY_IMPORT[part]].includes(partOf(join(dirname(file), specifier)));
  const owners = Object.entries(ONLY_IN).find(([name]) => `${specifier}/`.startsWith(`${name}/`))?.[1];
  return owners?.includes(part) ?? true;
}

const files = readdirSync(join(ROOT, "src"), { recursive: true, encoding: "utf8" })
  .filter((name) => /\.tsx?$/.test(name))
  .map((name) => join(ROOT, "src", name));

/** Returns the files of src/ that a file imports, for their types or their values. */
function filesImportedBy(file: string): string[] {
  const stem = (path: string) => path.replace(/\.[jt]sx?$/, "");
  const stems = importsOf(file).map((specifier) => stem(join(dirname(file), specifier)));
  return files.filter((candidate) => stems.includes(stem(candidate)));
}

/** Returns one circle for each import that leads back to a file which is still being visited. */
function circlesIn(graph: Record<string, string[]>): string[][] {
  const circles: string[][] = [];
  const done = new Set<string>();
  function visit(file: string, path: string[]) {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file]);
    else if (!done.has(file)) {
      for (const imported of graph[file]) visit(imported, [...path, file]);
      done.add(file);
    }
  }
  for (const file of Object.keys(graph)) visit(file, []);
  return circles;
}

test("imports run one way", () => {
  const imports = files.flatMap((file) => importsOf(file).map((specifier) => [file, specifier] as const));
  expect(imports.length).toBeGreaterThan(files.length);
  const wrong = imports.filter(([file, specifier]) => !isAllowed(file, specifier));
  expect(wrong.map(([file, specifier]) => `${relative(ROOT, file)} imports ${specifier}`)).toEqual([]);
});

test("an import the wrong way is seen", () => {
  expect(isAllowed(join(ROOT, "src/core/tasks/task.ts"), "../../engine/context.js")).toBe(false);
  expect(isAllowed(join(ROOT, "src/engine/ledger.ts"), "pg")).toBe(false);
});

test("no files import each other in a circle, even for types", () => {
  const graph = Object.fromEntries(files.map((file) => [file, filesImportedBy(file)]));
  expect(Object.values(graph).flat().length).toBeGreaterThan(files.length);
  expect(circlesIn(graph).map((circle) => circle.map((file) => relative(ROOT, file)).join(" > "))).toEqual([]);
});

test("a circle is seen, and a file that is imported twice is not one", () => {
  expect(circlesIn({ a: ["b"], b: ["c"], c: ["b"] })).toEqual([["b", "c", "b"]]);
  expect(circlesIn({ a: ["b", "c"], b: ["c"], c: [] })).toEqual([]);
});

test("the access rules import no handler module", () => {
  const imported = files.filter((file) => file.includes("/api/access/")).flatMap(filesImportedBy);
  expect(imported.filter((file) => /\/(v1|cloud-tasks)\/.*(-service|-calls|v2\w*)\.ts$/.test(file))).toEqual([]);
});
