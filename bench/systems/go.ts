import { execFileSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { scratchFolder } from "../../test/support/children.js";
import { inClone, startWithLeasehold } from "./other-languages.js";
import type { System } from "./system.js";

/** Builds clients/unary.go with Debian's packages of gRPC and protobuf for Go. */
function buildGoClient(): string {
  const folder = scratchFolder();
  const opt = readdirSync(inClone("proto/leasehold/v1")).map((file) => `Mleasehold/v1/${file}=leasehold/v1`);
  const template = { version: "v2", plugins: [{ local: "protoc-gen-go", out: join(folder, "src"), opt }] };
  execFileSync(inClone("node_modules/.bin/buf"), ["generate", "proto", "--template", JSON.stringify(template)], {
    cwd: inClone(""),
  });
  const env = { ...process.env, GO111MODULE: "off", GOPATH: `${folder}:/usr/share/gocode`, CGO_ENABLED: "0" };
  execFileSync("go", ["build", "-o", join(folder, "unary"), inClone("bench/clients/unary.go")], { env });
  return join(folder, "unary");
}

export const goClient: System = {
  name: "Leasehold, from Go",
  needs: "protoc-gen-go",
  start: () => startWithLeasehold((server) => [buildGoClient(), server.address]),
};
