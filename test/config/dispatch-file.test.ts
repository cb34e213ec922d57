import { expect, it } from "vitest";
import { readDispatchFile } from "../../src/config/dispatch-file.js";

const read = (text, options?) => readDispatchFile(Buffer.from(text), "d", options);
const rule = (url, rest = "service: w") => `- url: "${url}"\n  ${rest}\n`;
const file = (url, rest?) => `dispatch:\n${rule(url, rest)}`;

it("keeps the rules in order, with service or module", () => {
  expect(read(`application: shop\n${file("*/a*")}${rule("shop.test/", "module: 007")}`)).toEqual({
    isEmpty: false,
    rules: [
      { host: "*", path: "/a*", service: "w" },
      { host: "shop.test", path: "/", service: "007" },
    ],
    warnings: [],
  });
});

it("lowers a host's case but not a path's, and warns of a query", () => {
  const { rules, warnings } = read(file("Shop.test/A?b"));
  expect(rules).toEqual([{ host: "shop.test", path: "/A?b", service: "w" }]);
  expect(warnings).toEqual([expect.stringContaining("shop.test/A?b"), expect.stringContaining("matches nothing")]);
});

it.each([
  ...["/a", "shop.test", "a*.test/", "*/a*/b", "http://shop.test/"].map((url) => [file(url), "d:2:8: url must be"]),
  [file("*/*", "service: v1.w"), "d:3:12: service must be"],
  [file("*/*", ""), "d:2:3: service is required"],
  [file("*/*", "service: a\n  module: b"), "d:4:3: module is the older name"],
  ["dispatch:\n- url: */a\n  service: w", "d:2:8: a value that starts with * must be in quotes"],
  ["queue:", "d:1:1: this is a queue file, not a dispatch file"],
])("refuses %j", (text, message) => {
  expect(() => read(text)).toThrow(message);
});

it("minds App Engine's 20 rules only when strict", () => {
  const text = (count) => `dispatch:\n${rule("*/a").repeat(count)}`;
  expect(read(text(20), { strict: true }).rules).toHaveLength(20);
  expect(read(text(21)).rules).toHaveLength(21);
  expect(() => read(text(21), { strict: true })).toThrow("d:42:3: App Engine allows 20");
});

it("minds App Engine's rule for hosts only when strict", () => {
  for (const host of ["*", "*.a.test", "*-a.test", "a-b.test", "1.2.3.456"]) {
    expect(read(file(`${host}/a`), { strict: true }).rules).toHaveLength(1);
  }
  for (const host of ["10.0.0.1", "a..test", "-a.test", "a-.test", "a.test.", "*."]) {
    expect(read(file(`${host}/a`)).rules).toHaveLength(1);
    expect(() => read(file(`${host}/a`), { strict: true })).toThrow("d:2:8: App Engine wants a host name");
  }
});
