// Builds what `require` needs beyond the compiler's output. Neither Jest nor an early Node 20 can `require` an ES
// module, so a dependency that comes only as one is bundled, with its licence.
import { readFileSync, writeFileSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { build } from "esbuild";

const BUNDLED = ["jose"];
const CLIENT = resolve("src/client");

const licences = BUNDLED.map((name) => `/*! Includes ${name}.\n${readFileSync(`node_modules/${name}/LICENSE.md`)}*/`);

/** Bundles `options`' entry. `externalPath` may give the path by which to `require` a source file instead. */
function bundle(options, externalPath) {
  function onImport({ path, resolveDir, kind }) {
    if (kind === "entry-point" || resolveDir.includes("node_modules", process.cwd().length)) return undefined;
    if (BUNDLED.some((name) => path === name || path.startsWith(`${name}/`))) return undefined;
    const external = path.startsWith(".") ? externalPath(path, join(resolveDir, path)) : path;
    return external && { path: external, external: true };
  }
  return build({
    bundle: true,
    preserveSymlinks: true,
    platform: "node",
    format: "cjs",
    target: "node20",
    keepNames: true,
    supported: { "dynamic-import": false },
    footer: { js: licences.join("\n") },
    plugins: [{ name: "externals", setup: (plugin) => plugin.onResolve({ filter: /./ }, onImport) }],
    ...options,
  });
}

// This is the one module of the client that imports jose.
await bundle({ entryPoints: ["src/client/push/verify.ts"], outdir: "dist/client/src/client/push" }, (path) => path);

// The server is bundled whole, except for the client, whose classes are then those of leasehold/client.
const ENTRIES = { index: ["src/index.js", "startServer"], testing: ["src/testing/index.js", "startTestServer"] };
const contents = Object.values(ENTRIES).map(([source, name]) => `export { ${name} } from "./${source}";`);
await bundle(
  {
    stdin: { contents: contents.join("\n"), resolveDir: process.cwd() },
    outfile: "dist/commonjs/server.cjs",
    define: { "import.meta.url": "__filename" },
  },
  (_, file) => (file.startsWith(`${CLIENT}/`) ? `../client/src/client/${relative(CLIENT, file)}` : undefined),
);
for (const [entry, [source, name]] of Object.entries(ENTRIES)) {
  const [module, asEsm] = [`"../${source}"`, '{ "resolution-mode": "import" }'];
  writeFileSync(`dist/commonjs/${entry}.cjs`, `exports.${name} = require("./server.cjs").${name};\n`);
  writeFileSync(
    `dist/commonjs/${entry}.d.cts`,
    `export type * from ${module} with ${asEsm};\n` +
      `export declare const ${name}: typeof import(${module}, { with: ${asEsm} }).${name};\n`,
  );
}
