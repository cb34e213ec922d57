// Bundles the console into dist/console, from where the server reads it.
import { build } from "esbuild";
import { appendLicences } from "./licences.js";

const { metafile } = await build({
  entryPoints: ["main.tsx", "main.css", "index.html", "icon.svg"].map((file) => `src/console/${file}`),
  outdir: "dist/console",
  loader: { ".html": "copy", ".svg": "copy" },
  bundle: true,
  minify: true,
  format: "esm",
  target: ["chrome111", "firefox121", "safari16.4"],
  logLevel: "warning",
  metafile: true,
});
appendLicences("dist/console/main.js", metafile);
