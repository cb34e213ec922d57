// Packs the built client as the package leasehold-client, into the directory given or else the current one.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const DEPENDENCIES = ["@bufbuild/protobuf", "@grpc/grpc-js", "@opentelemetry/api"];

const inClone = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const whole = JSON.parse(readFileSync(inClone("package.json"), "utf8"));

const manifest = {
  name: "leasehold-client",
  version: whole.version,
  description: "The TypeScript client of the Leasehold task queue server",
  license: whole.license,
  type: "commonjs",
  engines: whole.engines,
  main: "./src/client/index.js",
  exports: {
    ".": { import: "./index.mjs", default: "./src/client/index.js" },
    "./proto/*": "./proto/*",
    "./package.json": "./package.json",
  },
  dependencies: Object.fromEntries(DEPENDENCIES.map((name) => [name, whole.dependencies[name]])),
  // OpenTelemetry's API is a peer as well, because a copy that is newer than the application's would find no SDK.
  peerDependencies: whole.peerDependencies,
};

// npm runs a script in the clone, and says in INIT_CWD where the user was.
const destination = resolve(process.env.INIT_CWD ?? ".", process.argv[2] ?? ".");
const stage = mkdtempSync(join(tmpdir(), "leasehold-client-"));
try {
  cpSync(inClone("dist/client"), stage, { recursive: true });
  cpSync(inClone("proto"), join(stage, "proto"), { recursive: true });
  cpSync(inClone("scripts/client-readme.md"), join(stage, "README.md"));
  writeFileSync(join(stage, "package.json"), `${JSON.stringify(manifest, null, 2)}\n`);
  const flags = ["--loglevel=error", "--pack-destination", destination];
  const file = execFileSync("npm", ["pack", stage, ...flags], { cwd: stage, encoding: "utf8" });
  console.log(join(destination, file.trim()));
} finally {
  rmSync(stage, { recursive: true });
}
