import fc from "fast-check";
import { expect, test } from "vitest";
import { readCronFile } from "../../src/config/cron-file.js";
import { ConfigError } from "../../src/config/syntax/findings.js";
import { retrySettings } from "../../src/core/tasks/retry.js";

const read = (text: string, strict = false) => readCronFile(Buffer.from(text), "f", { strict });
const yaml = (schedule: string, more = "") => `cron:\n- url: /job\n  schedule: ${schedule}\n  ${more}\n`;
const xml = (schedule: string, more = "") =>
  `<cronentries><cron><url>/job</url>\n<schedule>${schedule}</schedule>${more}</cron></cronentries>`;

const PLAIN = { url: "/job", schedule: "every 2 mins", timezone: "UTC", target: null, description: "", retry: null };

const FULL_YAML = `cron:
  - description: Send the weekly digest
    url: /digest?to=all&dry
    schedule: every friday 6:30
    timezone: 'Asia/Kolkata'
    target: mailer:v2
    attempt_deadline: 90.5s
    retry_parameters:
      job_retry_limit: 3
      job_age_limit: 2h
      min_backoff_seconds: 1.5
      max_backoff_seconds: 60
      max_doublings: 2
`;

const FULL_XML = `<?xml version="1.0" encoding="UTF-8"?>
<cronentries>
  <cron>
    <url><![CDATA[/digest?to=all&dry]]></url>
    <!-- Wrapped by an editor. -->
    <description>
      Send the weekly
      digest
    </description>
    <schedule> every friday  6:30 </schedule>
    <timezone>Asia/Kolkata</timezone>
    <target>mailer:v2</target>
    <attempt-deadline>90.5s</attempt-deadline>
    <retry-parameters>
      <job-retry-limit>3</job-retry-limit>
      <job-age-limit>2h</job-age-limit>
      <min-backoff-seconds>1.5</min-backoff-seconds>
      <max-backoff-seconds>60</max-backoff-seconds>
      <max-doublings>2</max-doublings>
    </retry-parameters>
  </cron>
</cronentries>`;

test.each([
  ["YAML", FULL_YAML],
  ["XML", FULL_XML],
  ["YAML with a byte order mark and CRLF", `\ufeff${FULL_YAML.replaceAll("\n", "\r\n")}`],
])("every key is read from %s", (_, text) => {
  const limits = { taskRetryLimit: 3, taskAgeLimitSeconds: 7200 };
  const job = {
    url: "/digest?to=all&dry",
    schedule: "every friday 6:30",
    timezone: "Asia/Kolkata",
    target: "v2.mailer",
    attemptDeadlineMs: 90_500,
    description: "Send the weekly digest",
    retry: { ...limits, minBackoffSeconds: 1.5, maxBackoffSeconds: 60, maxDoublings: 2 },
  };
  expect(read(text, true)).toEqual({ jobs: [job], isEmpty: false, warnings: [] });
});

test.each([
  "everyday 18:20",
  "every 1 mins",
  "every 1 hours synchronized",
  "every minute synchronized",
  "every 20 minutes from 4:50 to 4:29",
  "every 60 minutes from 00:17 to 23:59",
  "2 of month 05:15",
])("%j is read alike from YAML and XML", (schedule) => {
  for (const text of [yaml(schedule), yaml(`'${schedule}'`), xml(schedule)]) {
    expect(read(text)).toEqual({ jobs: [{ ...PLAIN, schedule }], isEmpty: false, warnings: [] });
  }
});

test.each(["", "cron:", "cron: []", "<cronentries/>"])("%j has no jobs", (text) => {
  expect(read(text).jobs).toEqual([]);
});

test("a url is encoded as a task's is", () => {
  expect(read("cron: [{url: /café au lait, schedule: every 2 mins}]").jobs[0]?.url).toBe("/caf%C3%A9%20au%20lait");
});

test.each([
  ["{min_backoff_seconds: 20}", { minBackoffSeconds: 20, taskRetryLimit: 5 }],
  ["{job_age_limit: 3m}", { taskAgeLimitSeconds: 180 }],
  ["{job_retry_limit: 0}", { taskRetryLimit: 0 }],
  ["{job_retry_limit: 9}", { taskRetryLimit: 9 }],
])("retry_parameters %s", (block, retry) => {
  expect(read(yaml("every 2 mins", `retry_parameters: ${block}`)).jobs[0]?.retry).toEqual(retrySettings(retry));
});

test.each([
  [yaml("every 5 secs"), 'f:3:21: schedule has "secs" where it needs "minutes", "mins" or "hours"; a right form is'],
  [yaml('"every   5 secs"'), "f:3:24: "],
  [yaml("every 5\n    secs"), "f:4:5: "],
  [yaml(">-\n    every 5\n    secs"), "f:5:5: "],
  [yaml('"every\\t5 secs"'), "f:3:13: "],
  [yaml("every 5"), "f:3:20: schedule ends"],
  [xml("\n  every 5 secs\n"), "f:3:11: "],
  [xml("<![CDATA[every 5 secs]]>"), "f:2:28: "],
  ...["*/5 * * * *", "* * * * *", "*/5 9-17 * * mon", "@daily"].map((crontab) => [
    yaml(crontab),
    /^f:3:13: a schedule that starts with \* or @ must be in quotes$/,
  ]),
  [yaml('"0 9,24 * * *"'), 'f:3:18: schedule has "24" where it needs an hour from 0 to 23'],
  [xml("*/5 * * 13 *"), 'f:2:19: schedule has "13" where it needs a month'],
  ...["0 5 * * * /bin/backup", "*/5 * * * * curl -s localhost", "@daily /bin/backup"].map((line) => [
    `# m h dom mon dow\nMAILTO=ops\n${line}\n`,
    "f:3:1: this is a line of a crontab",
  ]),
  [yaml("30 of feb 09:00"), "f:3:19: schedule would never run"],
  [yaml("every 2 mins", "timezone: Mars/Olympus"), "f:4:13: timezone must be"],
  [yaml("every 2 mins", "timezone: +05:00"), "f:4:13: timezone must be"],
  [yaml("every 2 mins", "target: a_b"), "f:4:11: target must be"],
  [yaml("every 2 mins", "retry_parameters: {task_retry_limit: 1}"), 'nearest known key is "job_retry_limit"'],
  [yaml("every 2 mins", "target: a:b:c"), "f:4:11: target must be service:version,"],
  [yaml("every 2 mins", "target: v1.a:b"), "f:4:11: target must be"],
  ...["60", "0s", "-20s", "86401s"].map((text) => [
    yaml("every 2 mins", `attempt_deadline: ${text}`),
    "f:4:21: attempt_deadline must be a number and s, m, h or d, such as 90s",
  ]),
  ["cron:\n- url: http://example.com/\n  schedule: every 2 mins", 'f:2:8: url "http://example.com/" must be a path'],
  ["cron:\n- url: /a/../b\n  schedule: every 2 mins", 'f:2:8: url "/a/../b" must not have'],
  ["cron:\n- description: x", "f:2:3: url is required\nf:2:3: schedule is required"],
  ["queue:", "this is a queue file"],
])("%j is refused", (text, message) => {
  expect(() => read(text)).toThrow(message);
});

test.each([
  [yaml("every monday"), "f:3:25: the schedule has no time"],
  [yaml("1st day,mon of month 09:00"), 'f:3:17: in a list of weekdays, "day" means all seven'],
  [yaml("every 5 mins from 09:00 to 09:00"), "f:3:40: the window closes as it opens"],
  [yaml("every day 09:00", "timezone: BST"), 'f:4:13: timezone "BST" is read as Asia/Dhaka'],
])("%j is read with a warning", (text, warning) => {
  expect(read(text).warnings).toEqual([expect.stringContaining(warning)]);
});

const withKey = (line: string) => yaml("every 2 mins", line);

test.each([
  [withKey("attempt_deadline: 15s"), withKey("attempt_deadline: 14.9s"), "at least 15s"],
  [withKey("attempt_deadline: 86400s"), withKey("attempt_deadline: 1d"), "in seconds"],
  [withKey("target: worker:v2"), withKey("target: v2.worker"), "with no dot"],
  [withKey("target: v2-dot-worker"), withKey("target: Worker"), "in lower case"],
  [withKey(`description: ${"😀".repeat(499)}`), withKey(`description: ${"x".repeat(500)}`), "499 characters"],
  [withKey('description: "one\\n"'), withKey('description: "one\\ntwo"'), "one line"],
  [withKey("timezone: EST"), withKey("timezone: PST"), 'timezone "PST"'],
  ...[
    ["every monday 09:00", "every Monday 09:00"],
    ["every monday 00:00", "every monday"],
    ["every 1 hours synchronized", "every hour synchronized"],
    ["every 1 mins from 9:00 to 10:00", "every 1 minute from 9:00 to 10:00"],
    ["every 99999 minutes", "every 100000 minutes"],
    ["22 of month 09:00", "22nd of month 09:00"],
    ["5th day of month 09:00", "6th day of month 09:00"],
    ["1 of jan,feb 09:00", "1 of jan,quarter 09:00"],
  ].flatMap(([narrow, wide]) => [xml(narrow), yaml(wide)].map((accepted) => [accepted, xml(wide), "Java SDK"])),
])("strict reading accepts %j, and only it refuses %j", (accepted, refused, cause) => {
  expect(read(accepted, true).jobs).toHaveLength(1);
  expect(read(refused).jobs).toHaveLength(1);
  expect(() => read(refused, true)).toThrow(cause);
});

test("strict reading keeps to App Engine's limits", () => {
  expect(() => read(yaml("every 2 mins", "retry_parameters: {job_retry_limit: 6}"), true)).toThrow("allows 5 retries");
  const many = `cron:\n${Array.from({ length: 251 }, (_, n) => `- {url: /${n}, schedule: every 2 mins}\n`).join("")}`;
  expect(read(many).jobs).toHaveLength(251);
  expect(() => read(many, true)).toThrow("f:252:3: App Engine allows 250 cron jobs");
});

test.each([yaml('"*/5  * * * *"'), xml("*/5 * * * *")])(
  "crontab's syntax is taken, except by strict reading",
  (file) => {
    expect(read(file)).toMatchObject({ jobs: [{ ...PLAIN, schedule: "*/5 * * * *" }], warnings: [] });
    expect(() => read(file, true)).toThrow(/^f:\d:\d+: App Engine refuses crontab's syntax[^\n]*$/);
  },
);

test("a mutated file gives jobs or an error with a position", () => {
  const files = fc.constantFrom(FULL_YAML, FULL_XML);
  const property = fc.property(files, fc.nat(), fc.nat(8), fc.string({ maxLength: 4 }), (file, place, cut, added) => {
    const at = place % file.length;
    try {
      read(file.slice(0, at) + added + file.slice(at + cut));
    } catch (error) {
      expect(error).toBeInstanceOf(ConfigError);
      expect((error as Error).message).toMatch(/^f:\d+:\d+: /);
    }
  });
  fc.assert(property, { seed: 6, numRuns: 1000 });
});
