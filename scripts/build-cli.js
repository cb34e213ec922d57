// Bundles the command line with the client and the packages that they import. Finding and compiling those 300 files one
// by one would take most of the time of a command that calls a server. The server's own modules stay out of the bundle.
import { rmSync, writeFileSync } from "node:fs";
import { join, relative, sep } from "node:path";
import { build } from "esbuild";
import { appendLicences } from "./licences.js";

const FOLDER = "dist/cli";

/** Whatever the server imports too is left out, so that both have the same classes of errors. */
const IS_SHARED = /^src\/(?:(?!cli\/|client\/)|cli\/server-process\.js)/;

function onImport({ path, resolveDir }) {
  const file = relative(".", join(resolveDir, path)).replaceAll(sep, "/");
  return IS_SHARED.test(file) ? { path: `../${file}`, external: true } : undefined;
}

rmSync(FOLDER, { recursive: true, force: true });
const { metafile } = await build({
  // The worker starts the watchdog as a program, and looks for it beside its own file.
  entryPoints: { main: "src/cli/main.ts", watchdog: "src/cli/work/watchdog.ts" },
  outdir: FOLDER,
  bundle: true,
  splitting: true,
  preserveSymlinks: true,
  platform: "node",
  format: "esm",
  target: "node20",
  // grpc-js asks for this large package only to serve channelz and load reports, which no command does.
  external: ["@grpc/proto-loader"],
  mainFields: ["module", "main"],
  keepNames: true,
  metafile: true,
  // The packages that are CommonJS load Node's own modules with `require`.
  banner: { js: 'const require = (await import("node:module")).createRequire(import.meta.url);' },
  plugins: [{ name: "shared", setup: (plugin) => plugin.onResolve({ filter: /^\..*\.js$/ }, onImport) }],
});
for (const [file, output] of Object.entries(metafile.outputs)) appendLicences(file, output);
writeFileSync("dist/src/cli/main.js", '#!/usr/bin/env node\nimport "../../cli/main.js";\n');
