import { expect, it } from "vitest";
import { createLog } from "../../src/embedding/launch.js";

function logTo(isTTY, logFormat) {
  const lines = [];
  return { lines, log: createLog({ logLevel: "info", logFormat }, { isTTY, write: (line) => lines.push(line) }) };
}

it.each([
  [false, "auto"],
  [true, "json"],
])("writes JSON lines from the chosen level up (terminal: %s, format: %s)", (isTTY, format) => {
  const { lines, log } = logTo(isTTY, format);
  log.debug({}, "hidden");
  log.error({ tag: "a\u009b", error: new Error("why") }, "failed");
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([
    { level: "error", msg: "failed", tag: "a\u009b", error: { message: "why" } },
  ]);
  expect(lines[0]).not.toContain("\u009b");
});

it.each([
  [true, "auto"],
  [false, "text"],
])("writes one harmless line of text (terminal: %s, format: %s)", (isTTY, format) => {
  const { lines, log } = logTo(isTTY, format);
  log.warn({ queue: "mail", tag: "a b", tries: 2 }, "odd\n\u001b[2J");
  expect(lines[0].replace(/^\d\d:\d\d:\d\d /, "")).toBe('WARN  odd\\u000a\\u001b[2J queue=mail tag="a b" tries=2\n');
});
