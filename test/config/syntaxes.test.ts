import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { stringify } from "yaml";
import { readCronFile } from "../../src/config/cron-file.js";
import { readDispatchFile } from "../../src/config/dispatch-file.js";
import { ConfigError, readQueueFile } from "../../src/config/queue-file.js";

const read = (content) => readQueueFile(Buffer.from(content), "f");
const queue = (inner = "") =>
  `<queue-entries>\n<queue><name>a</name><rate>1/s</rate>\n${inner}</queue>\n</queue-entries>`;
const declared = (encoding, text = queue()) => `<?xml version="1.0" encoding="${encoding}"?>\n${text}`;
const YAML = "queue:\n- name: a\n  rate: 1/s\n";

function errorsOf(content, reader: (content: Uint8Array, name: string) => unknown = readQueueFile) {
  try {
    reader(Buffer.from(content), "f");
    return [];
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return error.message.split("\n");
  }
}

describe("files as people save them", () => {
  it.each([
    ["plain XML", queue()],
    ["a DOCTYPE and CRLF", declared("UTF-8", `<!DOCTYPE queue-entries>\n${queue()}`).replaceAll("\n", "\r\n")],
    ["a licence before the declaration", `\n<!-- Free. -->\n${declared("utf-8")}`],
    ["a namespace", queue().replace(">", ' xmlns="urn:a" xmlns:x="urn:x" x:schemaLocation="a b">')],
    [
      "prefixes",
      queue()
        .replace(/<(\/?)/g, "<$1q:")
        .replace(">", ' xmlns:q="urn:q">'),
    ],
    ["CDATA, comments and space", queue().replace("1/s", "\n <!-- slow --> <![CDATA[1/]]>&#115;\n")],
    ["empty elements", queue("<target/><retry-parameters> </retry-parameters>")],
    ["UTF-16 with a mark", Buffer.from(`\ufeff${declared("UTF-16")}`, "utf16le").swap16()],
    ["UTF-16 with a declaration and no mark", Buffer.from(declared("UTF-16"), "utf16le")],
    ["a mark that contradicts the declaration", `\ufeff${declared("Shift_JIS")}`],
    ["ASCII in an encoding that is not known", declared("cp437")],
    ["UTF-8 that claims to be UTF-16", declared("UTF-16")],
    ["Windows-1252 in an XML comment", Buffer.from(declared("UTF-8", queue("<!-- caf\xe9 -->")), "latin1")],
    ["Windows-1252 in a YAML comment", Buffer.from(`# \x93caf\xe9\x94\x85\n${YAML}`, "latin1")],
  ])("%s", (_, content) => {
    expect(read(content)).toEqual(read(YAML));
  });

  const emailsOf = (content) => read(content).config.queues.get("a")?.acl?.userEmails;

  it("follows a declared encoding", () => {
    const content = Buffer.from(declared("ISO-8859-2", queue("<acl><user-email>\xb3@x</user-email></acl>")), "latin1");
    expect(emailsOf(content)).toEqual(["ł@x"]);
    expect(read(content).warnings).toEqual([]);
  });

  const UNDECODABLE = "has bytes that cannot be decoded; save the file as UTF-8";
  const bytes = (text: string): Buffer => Buffer.from(text, "latin1");
  const acl = queue("<acl><user-email>\xe9@x</user-email></acl>");

  it.each([
    ["YAML", bytes(`${YAML}  acl:\n  - user_email: \x9a@x\n  - user_email: \xc3\xa9@x`)],
    ["XML that declares UTF-8", bytes(declared("UTF-8", acl))],
    ["XML in an encoding that is not known", bytes(declared("cp437", acl))],
    ["UTF-16", Buffer.from(`\ufeff${YAML}  acl:\n  - user_email: \ud800@x`, "utf16le")],
  ])("refuses a value that cannot be decoded in %s", (_, content) => {
    expect(errorsOf(content)).toEqual([expect.stringContaining(`this value ${UNDECODABLE}`)]);
  });

  const written = (character: string): string => `${YAML}  acl:\n  - user_email: "${character}@x"`;

  it.each([
    ["UTF-8", written("\ufffd")],
    ["UTF-16", Buffer.from(`\ufeff${written("\ufffd")}`, "utf16le").swap16()],
    ["a YAML escape", written("\\uFFFD")],
    ["an XML reference", declared("ISO-8859-2", acl.replace("\xe9", "&#xFFFD;"))],
  ])("accepts a replacement character that is written in %s", (_, content) => {
    expect(emailsOf(content)).toEqual(["\ufffd@x"]);
  });

  it("refuses a key that cannot be decoded, and a file that does not say that it is UTF-16", () => {
    expect(errorsOf(bytes(YAML.replace("rate", "rat\xe9")))).toContain(`f:3:3: this key ${UNDECODABLE}`);
    expect(errorsOf(Buffer.from(YAML, "utf16le"))).toEqual(["f:1:2: this is not UTF-8 text; save the file as UTF-8"]);
  });

  it("only warns of a description that cannot be decoded, unless another key has the same value", () => {
    const job = "cron:\n- description: &d /caf\xe9\n  schedule: every 5 minutes\n  url: ";
    expect(readCronFile(bytes(`${job}/a`), "f")).toMatchObject({
      jobs: [{ description: "/caf\ufffd" }],
      warnings: [`f:2:19: this description ${UNDECODABLE}`],
    });
    expect(() => readCronFile(bytes(`${job}*d`), "f")).toThrow(`f:4:8: this value ${UNDECODABLE}`);
  });

  it("reads keys in another letter case, with a warning", () => {
    const warnings = ['f:3:3: the key "Rate" should be written rate'];
    expect(read(YAML.replace("rate", "Rate"))).toEqual({ ...read(YAML), warnings });
  });
});

describe("errors", () => {
  it.each([
    [YAML.replace("  rate", "\trate"), "f:3:1: YAML is indented with spaces, not tabs"],
    [YAML.replace("name: ", "name:\u00a0"), "f:2:1: this line has a no-break space; type a plain one"],
    [`\`\`\`yaml\n${YAML}\`\`\``, "f:1:1: this line is a Markdown fence; remove it"],
  ])("names what pasting left in %j", (content, cause) => {
    expect(errorsOf(content)).toContain(cause);
  });

  const laughs = Array.from({ length: 30 }, (_, n) => `<!ENTITY e${n + 1} "&e${n};&e${n};">`).join("");

  it.each([
    [
      queue("<bucket_size>1</bucket_size>"),
      '3:1: unknown key "bucket_size" in a queue; the nearest known key is "bucket-size"',
    ],
    [queue("<bucket-size>\n  x</bucket-size>"), "4:3: bucket-size must be"],
    [queue("<rate>2/s</rate>"), '3:1: repeated key "rate"; it is first given on line 2'],
    [queue("<retry-parameters>3</retry-parameters>"), "3:19: retry-parameters must be a group of elements"],
    [queue("stray"), '2:1: "queue" has text outside its elements'],
    [queue('<mode value="pull"/>'), '3:1: the attribute "value"'],
    [queue("<mode>pull"), 'expected the closing tag of "mode", which opens on line 3'],
    [queue("<target>a&b</target>"), '3:10: in XML, "&" must be written "&amp;"'],
    [`<!DOCTYPE q [<!ENTITY e "worker">]>${queue("<target>&e;</target>")}`, '3:9: the entity "&e;" is not expanded'],
    [`<!DOCTYPE q [<!ENTITY e SYSTEM "more.xml">]>${queue("&e;")}`, '3:1: the entity "&e;" is not expanded'],
    [`<!DOCTYPE q [<!ENTITY e0 "x">${laughs}]>${queue("&e30;")}`, "is not expanded"],
    [declared("ISO-2022-KR"), "f:1:1: the declared encoding is not supported"],
    ["<web-app/>", "1:1: the root element must be"],
    ["<cronentries/>", "1:1: this is a cron file, not a queue file"],
    ["<a>".repeat(51), "1:151: values are nested deeper than the limit of 50"],
    [`${"[".repeat(50)}a${"]".repeat(50)}`, "1:1: the file must be"],
    [`<queue-entries>${"<a/>".repeat(250_000)}`, "limit of 100000 tokens"],
    [`[${"a,".repeat(500_000)}]`, "limit of 100000 tokens"],
    [`<queue-entries>${"<a><![CDATA[<!--]]></a>".repeat(45_000)}`, "unclosed tag"],
  ])("refuses bad input %#", (content, cause) => {
    expect(errorsOf(content)).toEqual([expect.stringContaining(cause)]);
  });
});

function elements(value): string {
  if (Array.isArray(value)) return value.map(elements).join("");
  if (typeof value !== "object") return String(value).replaceAll("&", "&amp;");
  const element = (key, inner) => `<${key}>${elements(inner)}</${key}>\n`;
  return Object.entries(value)
    .flatMap(([key, inner]) =>
      (key === "acl" ? [inner] : [inner].flat()).map((each) => element(key.replaceAll("_", "-"), each)),
    )
    .join("");
}

const label = fc.stringMatching(/^[a-z0-9]{1,6}$/);
const count = fc.integer({ min: 1, max: 600 });
const some = (fields, ...requiredKeys) => fc.record(fields, { requiredKeys });
const queues = some(
  {
    name: fc.oneof(label, fc.constantFrom("007", "1e3", "true")),
    mode: fc.constantFrom("push", "pull"),
    rate: count.map((n) => `${n}/m`),
    bucket_size: count,
    max_concurrent_requests: count,
    target: label,
    retry_parameters: some({
      task_retry_limit: count,
      task_age_limit: count.map((n) => `${n}h`),
      min_backoff_seconds: count,
    }),
    acl: fc.array(fc.constantFrom({ user_email: "u@x" }, { writer_email: "w@x" }), { minLength: 1 }),
  },
  "name",
);
const rules = fc.record({ url: fc.constantFrom("*/*", "*.a.test/b", "a.test/b&c*"), module: label });
const jobs = some(
  {
    url: label.map((path) => `/${path}?a=1&b=2`),
    schedule: fc.constantFrom("every 5 mins", "every day 09:00", "1st,third monday of month 04:00"),
    timezone: fc.constant("Europe/Paris"),
    target: label,
    retry_parameters: some({ job_retry_limit: fc.nat(5), max_doublings: count }),
  },
  "url",
  "schedule",
);

describe.each([
  ["queue", "queue-entries", readQueueFile, fc.uniqueArray(queues, { selector: ({ name }) => name, maxLength: 4 })],
  ["dispatch", "dispatch-entries", readDispatchFile, fc.array(rules, { maxLength: 4 })],
  ["cron", "cronentries", readCronFile, fc.uniqueArray(jobs, { selector: ({ url }) => url, maxLength: 4 })],
] as const)("a %s file", (kind, root, reader, lists) => {
  const twins = (lists as fc.Arbitrary<unknown[]>).map((list) => [
    stringify({ [kind]: list }),
    `<${root}>\n${elements({ [kind]: list })}</${root}>`,
  ]);

  it("reads the same as YAML and as XML", () => {
    const property = fc.property(twins, (texts) => {
      const [yaml, xml] = texts.map((text) => reader(Buffer.from(text), "f"));
      expect({ ...xml, warnings: xml?.warnings.length }).toEqual({ ...yaml, warnings: yaml?.warnings.length });
    });
    fc.assert(property, { seed: 6, numRuns: 150 });
  });

  it("gives a result or positioned errors, however it is damaged", () => {
    const pieces = [..."\n\t :-[]{}&*!|?,;'\"#<>/a0\0\xe9\xff", "<!--", "<![CDATA[", "<?xml ", "<!DOCTYPE "];
    const damage = fc.string({ unit: fc.constantFrom(...pieces), maxLength: 4 });
    const property = fc.property(twins, fc.nat(), fc.nat(8), damage, (texts, place, cut, inserted) => {
      for (const text of texts) {
        const at = place % text.length;
        const damaged = Buffer.from(text.slice(0, at) + inserted + text.slice(at + cut), "latin1");
        for (const line of errorsOf(damaged, reader)) expect(line).toMatch(/^f:[1-9]\d*:[1-9]\d*: \S/);
      }
    });
    fc.assert(property, { seed: 6, numRuns: 400 });
  });
});
