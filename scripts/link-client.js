// Not every Node 20 can `require` an ES module, so the client is built as CommonJS, into dist/client. A second build
// for `import` would have classes of its own and break `instanceof`, so the ES modules only forward to that one.
import { readdirSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

export function linkClient() {
  writeFileSync("dist/client/package.json", '{ "type": "commonjs" }\n');
  for (const file of ["index.mjs", "index.d.mts"]) {
    writeFileSync(join("dist/client", file), 'export * from "./src/client/index.js";\n');
  }
  // These are what the package's own modules import.
  for (const source of readdirSync("src/client", { recursive: true }).filter((name) => name.endsWith(".ts"))) {
    const stem = join("src/client", source.replace(/\.ts$/, ""));
    const target = relative(dirname(join("dist", stem)), join("dist/client", stem));
    for (const ending of [".js", ".d.ts"])
      writeFileSync(join("dist", stem + ending), `export * from "${target}.js";\n`);
  }
}
