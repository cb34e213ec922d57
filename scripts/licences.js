// A bundle holds copies of other people's packages, whose licences ask that their notices go with every copy.
import { appendFileSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

export const manifestOf = (folder) => JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));

function licenceOf(folder) {
  const { name, license } = manifestOf(folder);
  const texts = readdirSync(folder)
    .filter((file) => /^licen[cs]e/i.test(file))
    .map((file) => readFileSync(join(folder, file), "utf8"));
  return [`Includes ${name} (${license}).`, ...texts].join("\n").replace(/^/gm, "//! ");
}

/** Appends to a script the licence of each package that esbuild's `metafile` names as an input. */
export function appendLicences(script, metafile) {
  const folders = Object.keys(metafile.inputs).flatMap(
    (file) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(file) ?? [],
  );
  appendFileSync(script, `${[...new Set(folders)].map(licenceOf).join("\n")}\n`);
}
