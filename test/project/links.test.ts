import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../packaging/project.js";

const pagesIn = (folder) =>
  readdirSync(join(ROOT, folder), { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(".md"))
    .map((file) => join(folder, file));

const PAGES = ["README.md", "CONTRIBUTING.md", ...["docs", "examples", "scripts"].flatMap(pagesIn)];

const proseOf = (path) => readFileSync(path, "utf8").replace(/^ *```.*?^ *```$/gms, "");

/** As GitHub makes them from the headings. */
function anchorsOf(path) {
  return [...proseOf(path).matchAll(/^#+ (.+)$/gm)].map(([, heading = ""]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );
}

function resolves(page, link) {
  const [file, anchor] = link.split("#");
  const target = file ? join(ROOT, dirname(page), file) : join(ROOT, page);
  return existsSync(target) && (anchor === undefined || anchorsOf(target).includes(anchor));
}

function relativeLinksOf(page) {
  const links = [...proseOf(join(ROOT, page)).matchAll(/\]\(([^)\s]+)\)/g)].map(([, link = ""]) => link);
  return links.filter((link) => !URL.canParse(link));
}

test("every relative link in the Markdown files leads to a file, and to a heading if it names one", () => {
  const broken = PAGES.flatMap((page) =>
    relativeLinksOf(page)
      .filter((link) => !resolves(page, link))
      .map((link) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});

test("a missing file or heading counts as broken", () => {
  const links = ["docs/tasks.md#failed-tasks", "docs/tasks.md#no-such-heading", "docs/no-such-page.md"];
  expect(links.map((link) => resolves("README.md", link))).toEqual([true, false, false]);
});

test("the README links to every page of the manual", () => {
  expect(relativeLinksOf("README.md")).toEqual(expect.arrayContaining(pagesIn("docs")));
});

test("no page gives a command with docker kill, which turns off a container's restart policy", () => {
  const hasCommand = (page) => /^ *docker (compose |container )?kill /m.test(readFileSync(join(ROOT, page), "utf8"));
  expect(PAGES.filter(hasCommand)).toEqual([]);
});
