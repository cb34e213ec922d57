// Builds what `require` needs beyond the compiler's output. Neither Jest nor an early Node 20 can `require` an ES
// module, so a dependency that comes only as one is bundled, with all that it imports and with their licences.
import { writeFileSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { build } from "esbuild";
import { appendLicences, manifestOf } from "./licences.js";

const CLIENT = resolve("src/client");

const BUNDLED = Object.keys(manifestOf(".").dependencies).filter((name) => {
  const { type, exports = {} } = manifestOf(join("node_modules", name));
  return type === "module" && !JSON.stringify(exports).includes('"require"');
});

/** Bundles `options`' entry. `externalPath` may give the path by which to `require` a source file instead. */
async function bundle(options, externalPath) {
  function onImport({ path, resolveDir, kind }) {
    if (kind === "entry-point" || resolveDir.includes("node_modules", process.cwd().length)) return undefined;
    if (BUNDLED.some((name) => path === name || path.startsWith(`${name}/`))) return undefined;
    const external = path.startsWith(".") ? externalPath(path, join(resolveDir, path)) : path;
    return external && { path: external, external: true };
  }
  const { metafile } = await build({
    bundle: true,
    preserveSymlinks: true,
    platform: "node",
    format: "cjs",
    target: "node20",
    keepNames: true,
    supported: { "dynamic-import": false },
    metafile: true,
    plugins: [{ name: "externals", setup: (plugin) => plugin.onResolve({ filter: /./ }, onImport) }],
    ...options,
  });
  appendLicences(options.outfile, metafile);
}

// This is the one module of the client that imports jose.
await bundle(
  { entryPoints: ["src/client/push/verify.ts"], outfile: "dist/client/src/client/push/verify.js" },
  (path) => path,
);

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
