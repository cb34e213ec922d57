import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { stringify } from "yaml";
import { kindOfFile, readAppFile } from "../../src/config/app-files.js";
import { FILE_KINDS } from "../../src/config/file-kinds.js";
import { SETTINGS } from "../../src/config/setting-table.js";
import { readSettingsFile } from "../../src/config/settings.js";
import { ConfigError } from "../../src/config/syntax/findings.js";
import { digestOf } from "../../src/core/queues/principal.js";

const TOKEN = "hushword";
const PRINCIPALS = `principals:\n  - email: a@x\n    token_sha256: ${digestOf(TOKEN).toString("hex")}\n`;
const STORE = `postgres://u:${TOKEN}@127.0.0.1/db`;
const FILE = `store: ${STORE}\nport: 1\nservice:\n  default: http://127.0.0.1:1\nqueues: q.yaml\n${PRINCIPALS}`;

function messagesOf(read: () => { warnings: readonly string[] }): string {
  try {
    return read().warnings.join("\n");
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return error.message;
  }
}

const asSettings = (text: string) => messagesOf(() => readSettingsFile(Buffer.from(text), "f"));

/** Returns what is said about a file when it is given as each kind of file, and to `check`. */
function allMessages(text: string, name = "f"): string {
  const content = Buffer.from(text);
  return [
    asSettings(text),
    messagesOf(() => ({ warnings: [kindOfFile(content, name)] })),
    ...FILE_KINDS.map((kind) => messagesOf(() => readAppFile(kind, content, name, true))),
  ].join("\n");
}

test.each([
  [`${PRINCIPALS}token_sha256: ${TOKEN}`, "f:4:1: token_sha256 belongs to an entry of principals"],
  [`${PRINCIPALS}${TOKEN}`, "f:4:1: "],
  [`${PRINCIPALS}  ${TOKEN}`, "f:4:"],
  [`${PRINCIPALS}      ${TOKEN}`, "token_sha256 must be the 64 hex digits"],
  [`principals:\nemail: a@x\ntoken: ${TOKEN}`, "f:2:1: email belongs to an entry of principals"],
  [`- email: a@x\n  token: ${TOKEN}`, 'the file must be "key: value" pairs, not a list'],
  [`LEASEHOLD_TOKEN=${TOKEN}`, 'f:1:1: the file must be "key: value" pairs, not a single value'],
  [`${TOKEN}: a@x\n${TOKEN}: b@x`, "f:2:1: unknown key in the file"],
  [`store: ${STORE}\nstore: ${STORE}`, 'repeated key "store"'],
  [`store:${STORE}`, "the file must be"],
  [`store:\n  ${TOKEN}: a`, "store must be"],
  [`port: 1\n  ${TOKEN}`, "f:1:7: port must be a whole number"],
  [`service:\n  default: http://127.0.0.1:1\n  token_sha256: ${TOKEN}`, "f:3:3: service must be"],
  [`allow_url:\n- http://127.0.0.1:1\n- token: ${TOKEN}`, "f:3:3: allow_url must be"],
  [`issuer: http://127.0.0.1/?password=${TOKEN}`, "issuer must be"],
  [`store: tasks.db\n  ${TOKEN}x`, "f:1:8: store continues on the next line"],
  [`host: "127.0.0.1\n  ${TOKEN}x"`, "f:1:7: host continues on the next line"],
  [`tls_key: |\n  -----BEGIN PRIVATE KEY-----\n  ${TOKEN}`, "tls_key must be the path of a PEM file"],
  [`store: host=127.0.0.1 password=${TOKEN}`, "store holds a password"],
  [`store: mysql://u:${TOKEN}@127.0.0.1`, "store holds a password"],
  [`queues: ${"0a".repeat(32)}`, "queues holds a token"],
  [`port: *${TOKEN}`, "no complete value above has this anchor"],
  [`port: |${TOKEN}`, "this text is not expected here"],
  [`port: "1" ${TOKEN}`, "this text is not expected here"],
  [`{ port: 1 }\n${TOKEN}`, "this text is not expected here"],
  [`port: !${TOKEN}! 1`, "must be in quotes"],
  [`port: "\\U${TOKEN}"`, "no valid escape"],
  [`%YAML ${TOKEN}\n---\nport: 1`, "YAML directive"],
])("%j is refused without showing the secret", (text, cause) => {
  expect(asSettings(text)).toContain(cause);
  expect(allMessages(text)).not.toMatch(/hush|0a0a/);
});

test("a token or a database URL under any key is refused, or is never shown", () => {
  for (const { key } of Object.values(SETTINGS)) {
    for (const secret of key === "store" ? [TOKEN] : [TOKEN, STORE]) {
      const text = `${key}: ${secret}\n${PRINCIPALS}`;
      // A token is a valid host name, and `allow_host` is only ever compared with a request's.
      if (key !== "allow_host") expect(asSettings(text)).toContain(`: ${key} `);
      expect(allMessages(text)).not.toContain("hush");
    }
  }
});

test("a queue list in the same file does not make its other text safe to show", () => {
  expect(allMessages(`queue:\n- name: a\n  ${TOKEN}: b\n  rate: ${TOKEN}\n${PRINCIPALS}`)).not.toContain("hush");
  expect(allMessages(`cron:\n${TOKEN}: b`, "leasehold.yaml")).not.toContain("hush");
});

test("no damage to the file shows a secret, whichever kind of file it is taken for", () => {
  const marks = [..."\n\t :-[]{}&*!|>?,'\"#%@`\\<=", "\n  ", "\n    ", ": ", "\n- "];
  const damage = fc.string({ unit: fc.oneof(fc.constantFrom(...marks), fc.constant(TOKEN)), maxLength: 4 });
  const edits = fc.array(fc.tuple(fc.nat(FILE.length), fc.nat(12), damage), { minLength: 1, maxLength: 3 });
  let refused = 0;
  const property = fc.property(edits, (changes) => {
    const text = changes.reduce((old, [at, cut, added]) => old.slice(0, at) + added + old.slice(at + cut), FILE);
    if (asSettings(text) !== "") refused++;
    expect(allMessages(text, "leasehold.yaml")).not.toMatch(/hush|word\b(?<!password|a word)/);
  });
  fc.assert(property, { seed: 13, numRuns: 200 });
  expect(refused).toBeGreaterThan(100);
});

test("a long path that a YAML writer wrapped, and a URL in a block, are still read", () => {
  const directory = mkdtempSync(join(tmpdir(), "leasehold-secrets-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const folder = join(directory, "a folder with a long name ".repeat(4).trim());
  mkdirSync(folder);
  const wrapped = stringify({ store: join(folder, "tasks.db") });
  expect(wrapped.trim()).toContain("\n");
  expect([asSettings(wrapped), asSettings(`store: >-\n  ${STORE}\n`), asSettings(FILE)]).toEqual(["", "", ""]);
});
