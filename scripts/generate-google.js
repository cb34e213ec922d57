// Generates the messages of Cloud Tasks and of gRPC's health service from the protos in Google's own packages. Neither
// the protos nor the result is committed.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const OUTPUT = "gen-google";
const STAMP = join(OUTPUT, ".generated-from");
const PLUGIN = "@bufbuild/protoc-gen-es";
const HEALTH_PACKAGE = "grpc-health-check";
const SERVICES = [
  ...["v2", "v2beta2", "v2beta3"].map((version) => `google/cloud/tasks/${version}/cloudtasks.proto`),
  "grpc/health/v1/health.proto",
];
const FOLDERS_BY_PACKAGE = {
  "@google-cloud/tasks": ["google/cloud/tasks"],
  "google-gax": ["google/api", "google/iam", "google/longrunning", "google/rpc", "google/type"],
};

/**
 * The real service has these fields in v2, but the published protos do not. Google has not published the number of
 * `http_target` either, so it gets one that is far from the others, and can be used only in JSON.
 */
const MISSING_FIELDS = [
  { file: "v2/task.proto", message: "Task", needs: "v2/queue.proto", field: "RetryConfig retry_config = 12" },
  {
    file: "v2/queue.proto",
    message: "Queue",
    needs: "v2beta3/target.proto",
    field: "google.cloud.tasks.v2beta3.HttpTarget http_target = 1000",
  },
];

/**
 * The real service has the batch calls in v2, but the protos in Google's npm package do not. They are copied from
 * v2beta3. This pattern matches their methods and messages there.
 */
const BATCH_DEFINITIONS = /^( *)(rpc|message) Batch.*?^\1\}\n/gms;
const BATCH_IMPORTS = [
  "google/api/field_info",
  "google/longrunning/operations",
  "google/protobuf/timestamp",
  "google/rpc/status",
];

function inputs() {
  const versionOf = (name) => JSON.parse(readFileSync(`node_modules/${name}/package.json`, "utf8")).version;
  const versions = [PLUGIN, HEALTH_PACKAGE, ...Object.keys(FOLDERS_BY_PACKAGE)].map(versionOf);
  return JSON.stringify([SERVICES, MISSING_FIELDS, BATCH_DEFINITIONS.source, versions]);
}

/** buf needs the protos and their imports under one root. */
function gatherProtos(root) {
  for (const [name, folders] of Object.entries(FOLDERS_BY_PACKAGE)) {
    for (const folder of folders) {
      cpSync(join("node_modules", name, "build/protos", folder), join(root, folder), { recursive: true });
    }
  }
  cpSync(join("node_modules", HEALTH_PACKAGE, "proto"), join(root, "grpc"), { recursive: true });
}

function addMissingFields(root) {
  for (const { file, message, needs, field } of MISSING_FIELDS) {
    const path = join(root, "google/cloud/tasks", file);
    const opening = `\nmessage ${message} {`;
    const extended = readFileSync(path, "utf8").replace(opening, `${opening}\n  ${field};\n`);
    writeFileSync(path, `${extended}\nimport "google/cloud/tasks/${needs}";\n`);
  }
}

function addBatchCalls(root) {
  const pathOf = (version) => join(root, "google/cloud/tasks", version, "cloudtasks.proto");
  const opening = "\nservice CloudTasks {\n";
  let proto = readFileSync(pathOf("v2"), "utf8");
  for (const [definition, , kind] of readFileSync(pathOf("v2beta3"), "utf8").matchAll(BATCH_DEFINITIONS)) {
    const copy = definition.replaceAll("v2beta3", "v2");
    proto = kind === "rpc" ? proto.replace(opening, () => opening + copy) : proto + copy;
  }
  writeFileSync(pathOf("v2"), proto + BATCH_IMPORTS.map((file) => `import "${file}.proto";\n`).join(""));
}

function generate(root) {
  const plugin = {
    local: [process.execPath, `node_modules/${PLUGIN}/bin/protoc-gen-es`],
    out: OUTPUT,
    opt: ["target=ts", "import_extension=js"],
    include_imports: true,
    strategy: "all",
  };
  const template = JSON.stringify({ version: "v2", clean: true, plugins: [plugin] });
  const paths = SERVICES.flatMap((file) => ["--path", join(root, file)]);
  const args = ["node_modules/@bufbuild/buf/bin/buf", "generate", root, "--template", template, ...paths];
  execFileSync(process.execPath, args, { stdio: "inherit" });
}

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
if (!existsSync(STAMP) || readFileSync(STAMP, "utf8") !== inputs()) {
  const root = mkdtempSync(join(tmpdir(), "leasehold-protos-"));
  try {
    gatherProtos(root);
    addMissingFields(root);
    addBatchCalls(root);
    generate(root);
    writeFileSync(STAMP, inputs());
  } finally {
    rmSync(root, { recursive: true });
  }
}
