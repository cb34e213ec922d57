import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { ConfigError, readQueueFile } from "../../src/config/queue-file.js";
import { queueSettings } from "../../src/core/queues/queue.js";

const read = (content, options?) => readQueueFile(Buffer.from(content), "q.yaml", options);
const queue = (...lines) => `queue:\n- name: a\n${lines.map((line) => `  ${line}\n`).join("")}`;
const push = (...lines) => queue("rate: 1/s", ...lines);
const retry = (pairs) => push(`retry_parameters: {${pairs}}`);
const settingsOf = (text) => read(text).config.queues.get("a");

function errorsOf(content, options?) {
  try {
    read(content, options);
    return [];
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return error.message.split("\n");
  }
}

describe("flow_control", () => {
  const pull = (pairs) => queue("mode: pull", `flow_control: {${pairs}}`);
  const NONE = { leaseRatePerSecond: null, maxLeasedTasks: null, maxConcurrentPerTag: null, ratePerTagPerSecond: null };

  it.each([
    ["lease_rate: 30/m, max_leased_tasks: 50", { leaseRatePerSecond: 0.5, maxLeasedTasks: 50, fair: false }],
    ["fair: true", {}],
    ["max_concurrent_per_tag: 2", { maxConcurrentPerTag: 2 }],
    ["rate_per_tag: 5/s", { ratePerTagPerSecond: 5 }],
    ["ordered: true", { ordered: true }],
  ])("reads %s", (pairs, settings) => {
    expect(settingsOf(pull(pairs)).flowControl).toEqual({ ...NONE, fair: true, ordered: false, ...settings });
  });

  it.each([pull(""), pull("fair: false"), queue("mode: pull", "rate: 5/s")])("finds none in %j", (text) => {
    expect(settingsOf(text).flowControl).toBeUndefined();
  });

  it("is the same in XML", () => {
    const inner = "<rate-per-tag>5/s</rate-per-tag><ordered>true</ordered>";
    const xml = `<queue-entries><queue><name>a</name><mode>pull</mode><flow-control>${inner}</flow-control></queue></queue-entries>`;
    expect(settingsOf(xml)).toEqual(settingsOf(pull("rate_per_tag: 5/s, ordered: true")));
  });

  it.each([
    [pull("max_leased_tasks: 0"), /:4:\d+: max_leased_tasks must be a whole number from 1/],
    [pull("max_concurrent_per_tag: 0"), /max_concurrent_per_tag must be a whole number from 1/],
    [pull("lease_rate: 0/s"), /lease_rate must be a number above 0/],
    [pull("rate_per_tag: 0"), /rate_per_tag must be a number above 0/],
    [pull("orderd: true"), /nearest known key is "ordered"/],
    [push("flow_control: { lease_rate: 1/s }"), /lease_rate is for pull queues; a push queue has rate/],
    [push("flow_control: { max_leased_tasks: 1 }"), /max_leased_tasks is for pull queues/],
  ])("refuses %j", (text, cause) => {
    expect(errorsOf(text)).toEqual([expect.stringMatching(cause)]);
  });

  it("is refused in strict mode, and warns that an ordered queue is fair", () => {
    expect(errorsOf(pull("fair: true"), { strict: true })).toEqual([expect.stringMatching(/no flow_control/)]);
    expect(read(pull("fair: false, ordered: true")).warnings).toEqual([expect.stringMatching(/always fair/)]);
  });
});

describe("keep_finished", () => {
  const xml = (inner) => `<queue-entries><queue><name>a</name><mode>pull</mode>${inner}</queue></queue-entries>`;

  it.each([
    [push("keep_finished: 1d"), 86_400_000],
    [queue("mode: pull", "keep_finished: 365d"), 365 * 86_400_000],
    [push("keep_finished: 0.5s"), 500],
    [push("keep_finished: 0"), undefined],
    [push(), undefined],
    [xml("<keep-finished>2h</keep-finished>"), 7_200_000],
  ])("reads %j", (text, ms) => {
    expect([settingsOf(text).keepFinishedMs, read(text).warnings]).toEqual([ms, []]);
  });

  it.each([
    ...["366d", "-1d", "86400", "true", "[1d]"].map((value) => [
      push(`keep_finished: ${value}`),
      /:4:.*keep_finished must/,
    ]),
    [push("keep_finshed: 1d"), /nearest known key is "keep_finished"/],
    [xml("<keep-finished>a day</keep-finished>"), /keep-finished must be .* to 365 days/],
    [xml("<keep_finished>1d</keep_finished>"), /nearest known key is "keep-finished"/],
  ])("refuses %j", (text, cause) => {
    expect(errorsOf(text)).toEqual([expect.stringMatching(cause)]);
  });

  it("is refused in strict mode", () => {
    expect(errorsOf(push("keep_finished: 1d"), { strict: true })).toEqual([expect.stringMatching(/no keep_finished/)]);
  });
});

describe("quotas", () => {
  const xml = (inner) => `<queue-entries><queue><name>a</name><mode>pull</mode>${inner}</queue></queue-entries>`;
  const perTag = "<max-tasks-per-tag>100</max-tasks-per-tag><storage-limit-per-tag>1K</storage-limit-per-tag>";

  it.each([
    push("storage_limit: 20M", "flow_control: { max_tasks_per_tag: 100, storage_limit_per_tag: 1K }"),
    xml(`<storage-limit>20M</storage-limit><flow-control>${perTag}</flow-control>`),
  ])("reads %j", (text) => {
    const flowControl = { fair: true, maxTasksPerTag: 100, storageLimitBytesPerTag: 1024 };
    expect([settingsOf(text), read(text).warnings]).toMatchObject([
      { storageLimitBytes: 20 * 2 ** 20, flowControl },
      [],
    ]);
  });

  it.each([
    ...["0", "-1M", "lots", "[1M]"].map((value) => [push(`storage_limit: ${value}`), /:4:.*storage_limit must/]),
    [push("flow_control: { max_tasks_per_tag: 0 }"), /:4:.*max_tasks_per_tag must/],
    [push("flow_control: { storage_limit_per_tag: 0K }"), /:4:.*storage_limit_per_tag must/],
    [push("storage_limt: 1M"), /nearest known key is "storage_limit"/],
    [xml("<storage-limit>much</storage-limit>"), /storage-limit must be/],
  ])("refuses %j", (text, cause) => {
    expect(errorsOf(text)).toEqual([expect.stringMatching(cause)]);
  });

  it("are refused in strict mode", () => {
    expect(errorsOf(push("storage_limit: 1M"), { strict: true })).toEqual([expect.stringMatching(/no storage_limit/)]);
  });
});

describe("values", () => {
  it.each(["queue:\n", "queue: []", "---\napplication: shop\n"])("%j has no queues", (text) => {
    const config = { totalStorageLimitBytes: 104857600, resumePausedQueues: false, queues: new Map() };
    expect(read(text)).toEqual({ config, isEmpty: false, warnings: [] });
  });

  it.each([
    [queue("rate: 90/m"), { ratePerSecond: 1.5, bucketSize: 5, maxConcurrentRequests: 1000, target: null }],
    [queue("rate: 1.8/h"), { ratePerSecond: 0.0005 }],
    [queue("rate: 43200/d"), { ratePerSecond: 0.5 }],
    [queue("rate: 0"), { ratePerSecond: 0 }],
    [push("bucket_size: 2147483647", "max_concurrent_requests:"), { bucketSize: 2147483647 }],
    [push("target: v2-dot-Worker"), { target: "v2.worker" }],
    [push("acl: [user_email: u@x, writer_email: w@x]"), { acl: { userEmails: ["u@x"], writerEmails: ["w@x"] } }],
    [retry("task_retry_limit: 0, max_doublings: 0"), { retry: { taskRetryLimit: 0, maxDoublings: 0 } }],
    [retry("task_age_limit: 1.5d"), { retry: { taskAgeLimitSeconds: 129600 } }],
    [retry("task_age_limit: .5d"), { retry: { taskAgeLimitSeconds: 43200 } }],
    [retry("task_age_limit: 1.5E3s"), { retry: { taskAgeLimitSeconds: 1500 } }],
    [retry("min_backoff_seconds: 2E1"), { retry: { minBackoffSeconds: 20 } }],
    [retry("min_backoff_seconds: 31536000"), { retry: { maxBackoffSeconds: 31536000 } }],
    [retry("max_backoff_seconds: .05"), { retry: { minBackoffSeconds: 0.05 } }],
  ])("%j", (text, expected) => {
    expect(settingsOf(text)).toMatchObject(expected);
    expect(read(text).warnings).toEqual([]);
  });

  it.each([
    ["0", 0],
    ["12B", 12],
    ["1.1K", 1126],
    ["1.2G", 1288490188],
    ["8191T", 8191 * 2 ** 40],
  ])("a storage limit of %s is %d bytes", (text, bytes) => {
    expect(read(`total_storage_limit: ${text}`).config.totalStorageLimitBytes).toBe(bytes);
  });

  it("reads resume_paused_queues", () => {
    expect(read("resume_paused_queues: True").config.resumePausedQueues).toBe(true);
  });

  it("keeps names as they are written", () => {
    const names = ["007", "1e3", "true", "A", "a", "constructor", "x".repeat(100)];
    const { config } = read(`queue:\n${names.map((name) => `- name: ${name}\n`).join("")}`);
    expect([...config.queues.keys()]).toEqual(names);
  });

  it.each([
    ["a byte order mark", `\ufeff${push()}`],
    ["CRLF", push().replaceAll("\n", "\r\n")],
    ["CR", push().replaceAll("\n", "\r")],
    ["UTF-16", Buffer.from(`\ufeff${push()}`, "utf16le")],
    ["exactly 1 MiB", `${push()}#`.padEnd(2 ** 20, "x")],
  ])("reads a file with %s", (_, content) => {
    expect(settingsOf(content)).toEqual(queueSettings({ ratePerSecond: 1 }));
  });
});

describe("warnings", () => {
  it.each([
    [queue("rate: 6/min"), 'q.yaml:3:9: rate "6/min" should be written 6/m', { ratePerSecond: 0.1 }],
    [queue("rate: 7 / S"), "should be written 7/s", { ratePerSecond: 7 }],
    [queue("mode: PULL"), "should be written pull", { mode: "pull" }],
    [retry("min_backoff_seconds: 2s"), "should be written 2", { retry: { minBackoffSeconds: 2 } }],
    [retry("task_age_limit: 2 hours"), "should be written 2h", { retry: { taskAgeLimitSeconds: 7200 } }],
    [`${push()}total_storage_limit: 100MB`, "should be written 100M", {}],
    [queue(), "q.yaml:2:3: a push queue should have a rate", { ratePerSecond: 5 }],
    [queue("mode: pull", "target: w"), "q.yaml:4:3: target is for push queues", { target: null }],
    [queue("mode: pull", "retry_parameters: {task_age_limit: 1d}"), "for push", queueSettings({ mode: "pull" })],
    [`${push()}- {name: a, rate: 60/m}`, "on line 2, with equal settings", { ratePerSecond: 1 }],
  ])("%j is read with a warning, and fails when strict", (text, warning, expected) => {
    expect(read(text).warnings).toEqual([expect.stringContaining(warning)]);
    expect(settingsOf(text)).toMatchObject(expected);
    expect(errorsOf(text, { strict: true })).toEqual(read(text).warnings);
  });

  it.each([
    [push('bucket_size: "10"'), "should be written 10", { bucketSize: 10 }],
    [push("bucket_size: +1_0"), "should be written 10", { bucketSize: 10 }],
    [push("bucket_size: 10.0"), "should be written 10", { bucketSize: 10 }],
    [retry("max_backoff_seconds: 7_200"), "should be written 7200", { retry: { maxBackoffSeconds: 7200 } }],
    [retry("min_backoff_seconds: '0.5'"), "should be written 0.5", { retry: { minBackoffSeconds: 0.5 } }],
    [push("bucket_size: 0"), "0 stands for the default", { bucketSize: 5 }],
    [push("max_concurrent_requests: 0"), "0 stands for the default", { maxConcurrentRequests: 1000 }],
  ])("%j only gets a warning even when strict, because App Engine reads it", (text, warning, expected) => {
    expect(read(text, { strict: true }).warnings).toEqual([expect.stringContaining(warning)]);
    expect(settingsOf(text)).toMatchObject(expected);
  });

  it("warns, only when strict, that App Engine lowers max_concurrent_requests", () => {
    const warningsOf = (most, strict) => read(push(`max_concurrent_requests: ${most}`), { strict }).warnings;
    expect(warningsOf(5001, true)).toEqual(["q.yaml:4:28: App Engine lowers max_concurrent_requests to 5000"]);
    expect([...warningsOf(5000, true), ...warningsOf(5001, false)]).toEqual([]);
  });

  it("warns of two retry limits, which App Engine accepts", () => {
    const { warnings } = read(retry("task_retry_limit: 1, task_age_limit: 1d"), { strict: true });
    expect(warnings).toEqual([expect.stringContaining("until both")]);
  });

  const pullQueues = (length) => `queue: [${Array.from({ length }, (_, n) => `{name: q${n}, mode: pull}`)}]`;

  it.each([
    [queue("rate: 500/s"), queue("rate: 501/s")],
    [push("bucket_size: 500"), push("bucket_size: 501")],
    [push("bucket_size: 5"), push("bucket_size: &unused 5")],
    [push("target: v.w"), push("target: 1.v.w")],
    [pullQueues(100), pullQueues(101)],
  ])("only strict reading minds App Engine's limit %#", (atLimit, past) => {
    expect(errorsOf(atLimit, { strict: true })).toEqual([]);
    expect(read(past).warnings).toEqual([]);
    expect(errorsOf(past, { strict: true })).toEqual([expect.stringContaining("App Engine")]);
  });

  it("reads a pull queue's backoff without a warning, unless strict", () => {
    const text = queue("mode: pull", "retry_parameters: {min_backoff_seconds: 2, max_doublings: 3}");
    expect(read(text).warnings).toEqual([]);
    expect(settingsOf(text).retry).toMatchObject({ minBackoffSeconds: 2, maxBackoffSeconds: 3600, maxDoublings: 3 });
    expect(errorsOf(text, { strict: true })).toEqual([
      "q.yaml:4:22: App Engine has no min_backoff_seconds on a pull queue",
      "q.yaml:4:46: App Engine has no max_doublings on a pull queue",
    ]);
  });

  it("follows aliases and merges, unless strict", () => {
    const text = "queue:\n- &base {name: b, rate: 2/s, bucket_size: 9}\n- {name: a, <<: *base, rate: 3/s}";
    expect(settingsOf(text)).toMatchObject({ ratePerSecond: 3, bucketSize: 9 });
    expect(errorsOf(text, { strict: true })).toEqual([
      "q.yaml:2:9: App Engine does not read YAML anchors",
      "q.yaml:3:17: App Engine does not read YAML aliases",
    ]);
  });
});

describe("errors", () => {
  it("gives all of them in the file's order", () => {
    expect(errorsOf(`${queue("bucketsize: 1", "mode: both", "name: b")}- rate: 1/s\nqueues:`)).toEqual([
      'q.yaml:3:3: unknown key "bucketsize" in a queue; the nearest known key is "bucket_size"',
      'q.yaml:4:9: mode must be push or pull, not "both"',
      'q.yaml:5:3: repeated key "name"; it is first given on line 2',
      "q.yaml:6:3: name is required",
      'q.yaml:7:1: unknown key "queues" in the file; the nearest known key is "queue"',
    ]);
  });

  const doubling = Array.from({ length: 40 }, (_, n) => `- &a${n + 1} [*a${n}, *a${n}]\n`).join("");

  it.each([
    ...["5", "-1/s", "1/ms", "1 0/s", "[1/s]", `${"9".repeat(400)}/s`].map((text) => [
      queue(`rate: ${text}`),
      "3:9: rate",
    ]),
    ...["-1", "1.5", "010", "2147483648"].map((text) => [push(`bucket_size: ${text}`), "4:16: bucket_size must be"]),
    ...["8192T", "-1", "1X", "M"].map((text) => [`total_storage_limit: ${text}`, "1:22: total_storage_limit must"]),
    ...["a_b", "''", "x".repeat(101)].map((text) => [`queue:\n- name: ${text}`, "2:9: name must be"]),
    ...["0s", "5", "36501d"].map((text) => [retry(`task_age_limit: ${text}`), "task_age_limit must be"]),
    ...["31536001", "-1", ".inf", "5m"].map((text) => [retry(`max_backoff_seconds: ${text}`), "seconds must be"]),
    [retry("min_backoff_seconds: 2, max_backoff_seconds: 1"), "must not be above"],
    [push("target: http://elsewhere"), "4:11: target must be"],
    [`${push()}- {name: a, rate: 2/s}`, '4:10: queue "a" is already defined on line 2, with different'],
    ["queue:\n  name: a", "2:3: queue must be a list"],
    ["queue: [a]", "1:9: a queue must be"],
    ["words", "1:1: the file must be"],
    [push("bucket_size:1", "mode: push"), "4:3: expected"],
    ["queue:\n---\nqueue:", "2:1: a second YAML document"],
    ["queue: &loop [*loop]", "1:15: no complete value"],
    [`- &a0 x\n${doubling}`, "aliases expand"],
    ["[".repeat(2 ** 20), "1:51: values are nested deeper than the limit of 50"],
    ["queue:\n# caf\0", "2:6: this is not UTF-8"],
    ["#".repeat(2 ** 20 + 1), "1:1: the file is larger than the limit of 1 MiB"],
    ['queue:\n"\\e[2J\\u202e": 1', '"\\u001b[2J\\u202e"'],
  ])("refuses bad input %#", (content, cause) => {
    expect(errorsOf(content)).toEqual([expect.stringContaining(cause)]);
  });

  it("stops early in a file of stray brackets", () => {
    expect(errorsOf("]".repeat(2 ** 20))).toHaveLength(100);
  });

  it("returns a result or positioned errors for any damaged file", () => {
    const good = push("acl:", "- user_email: u@x", "retry_parameters:", "  task_age_limit: 1d");
    const damage = fc.string({ unit: fc.constantFrom(..."\n\t :-[]{}&*!|>?,'\"#%<a0"), maxLength: 6 });
    const property = fc.property(fc.nat(good.length), fc.nat(8), damage, (at, cut, text) => {
      for (const line of errorsOf(good.slice(0, at) + text + good.slice(at + cut))) {
        expect(line).toMatch(/^q\.yaml:[1-9]\d*:[1-9]\d*: \S/);
      }
    });
    fc.assert(property, { seed: 2, numRuns: 500 });
  });
});
