import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { ROOT, run } from "../packaging/project.js";

test("the package holds the build, the protos, the manual and what it links to, and nothing else", async () => {
  const [{ files }] = JSON.parse(await run("npm", ["pack", "--dry-run", "--json", "--ignore-scripts"], ROOT));
  const paths: string[] = files.map(({ path }: { path: string }) => path);

  expect([...new Set(paths.map((path) => /^(dist\/)?[^/]+/.exec(path)?.[0]))].sort()).toEqual([
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "README.md",
    "dist/cli",
    "dist/client",
    "dist/commonjs",
    "dist/console",
    "dist/gen",
    "dist/gen-google",
    "dist/src",
    "docs",
    "examples",
    "package.json",
    "proto",
  ]);

  const targets = Object.values({ ...manifest.exports, ...manifest.bin })
    .flatMap((target) => (typeof target === "string" ? target : Object.values(target)))
    .filter((target) => !target.includes("*"))
    .flatMap((target) => [join(target), join(target).replace(/\.(m?)js$/, ".d.$1ts")]);
  const readAtRunTime = ["dist/console/index.html", "dist/console/main.js", "proto/leasehold/v1/task_service.proto"];
  expect([...targets, ...readAtRunTime].filter((path) => !paths.includes(path))).toEqual([]);

  const sources = paths.flatMap((path) => /^dist\/(?:client\/)?(src\/.+)\.js$/.exec(path)?.[1] ?? []);
  expect(sources.filter((stem) => !existsSync(join(ROOT, `${stem}.ts`)))).toEqual([]);
});
