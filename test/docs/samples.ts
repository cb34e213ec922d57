import { readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { ROOT } from "../packaging/project.js";

export interface Sample {
  /** Its page and the line that it starts on, such as `client-12`. */
  readonly name: string;
  readonly code: string;
}

/** Every `ts` code block of the README and the docs. */
export function readSamples(): Sample[] {
  const pages = readdirSync(join(ROOT, "docs")).filter((file) => file.endsWith(".md"));
  return ["README.md", ...pages.map((file) => join("docs", file))].flatMap((page) => {
    const text = readFileSync(join(ROOT, page), "utf8");
    return [...text.matchAll(/^ *```(?:ts|typescript)\n(.*?)^ *```$/gms)].map(({ 1: code = "", index }) => ({
      name: `${basename(page, ".md")}-${text.slice(0, index).split("\n").length}`,
      code,
    }));
  });
}
