import { cpSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { ROOT, run } from "../packaging/project.js";
import { scratchDirectory } from "../support/process.js";

// One Node cannot load both versions of better-sqlite3, so these tests install stand-ins, and pretend to be each Node.

const WORKING = "module.exports = class { close() {} };";
const FILES = {
  "13": { "better-sqlite3-13/index.js": WORKING },
  "13 that needs a newer glibc": { "better-sqlite3-13/index.js": "module.exports = function () { throw Error(); };" },
  "downloaded 12": {},
  "compiled 12": { "better-sqlite3/build/config.gypi": "" },
};

async function chosenPackage(node: string, napi: string, installed: (keyof typeof FILES)[]) {
  const folder = scratchDirectory();
  for (const part of ["core", "store"]) cpSync(join(ROOT, "dist/src", part), join(folder, part), { recursive: true });
  writeFileSync(join(folder, "package.json"), '{"type": "module"}');
  const version12 = {
    "better-sqlite3/package.json": '{"main": "lib/index.js"}',
    "better-sqlite3/lib/index.js": WORKING,
  };
  for (const [name, text] of Object.entries<string>(Object.assign(version12, ...installed.map((key) => FILES[key])))) {
    const path = join(folder, "node_modules", name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }
  const program = `
    Object.defineProperty(process, "versions", { value: ${JSON.stringify({ node, napi })} });
    import("./store/sqlite/driver.js").then(({ DRIVER_PACKAGE }) => console.log(DRIVER_PACKAGE));`;
  return (await run(process.execPath, ["--eval", program], folder, { NODE_PATH: "" })).trim();
}

test.each([
  ["22.13.0", "9", ["13", "compiled 12"], "better-sqlite3"],
  ["22.14.0", "10", ["13", "compiled 12"], "better-sqlite3-13"],
  ["22.24.0", "10", ["13 that needs a newer glibc", "compiled 12"], "better-sqlite3"],
  ["24.18.1", "10", ["compiled 12"], "better-sqlite3"],
  ["24.19.0", "10", ["downloaded 12"], "better-sqlite3"],
  ["24.19.0", "10", ["13", "compiled 12"], "better-sqlite3-13"],
])("Node %s (Node-API %s) with %j uses %s", async (node, napi, installed, expected) => {
  expect(await chosenPackage(node, napi, installed)).toBe(expected);
});

test("a version 12 that would abort the process is refused, with what to do", async () => {
  await expect(chosenPackage("24.19.0", "10", ["compiled 12"])).rejects.toThrow(
    "on Node 24.19.0, SQLite needs the optional dependency better-sqlite3-13, which is missing or does not load: install",
  );
});
