import { expect, test } from "vitest";
import { readQueueFile } from "../../src/config/queue-file.js";
import { bytes, text } from "../support/rpc.js";

const yamlWith = (lines: string, mode = "rate: 1/s"): string =>
  `queue:\n- name: jobs\n  ${mode}\n  schedules:\n  - ${lines.replaceAll("\n", "\n    ")}\n`;
const schedulesOf = (file: string) => readQueueFile(bytes(file), "queue").config.schedules ?? [];
const START = 'name: a\ncron: "@daily"';

test("YAML and XML say the same", () => {
  const yaml = yamlWith(`name: report
cron: 0 9 * * mon
timezone: Europe/Paris
allow_overlap: true
skip_missed: true
json: { kind: weekly }
url: /report
method: PUT
headers: { X-Kind: a }
metadata: { team_name: data }
priority: -2
dispatch_deadline: 30s
retry_parameters: { task_retry_limit: 2 }`);
  const xml = `<queue-entries><queue><name>jobs</name><rate>1/s</rate><schedules><schedule>
    <name>report</name><cron>0 9 * * mon</cron><timezone>Europe/Paris</timezone>
    <allow-overlap>true</allow-overlap><skip-missed>true</skip-missed><json>{"kind":"weekly"}</json>
    <url>/report</url><method>PUT</method><headers><X-Kind>a</X-Kind></headers>
    <metadata><team_name>data</team_name></metadata><priority>-2</priority><dispatch-deadline>30s</dispatch-deadline>
    <retry-parameters><task-retry-limit>2</task-retry-limit></retry-parameters>
  </schedule></schedules></queue></queue-entries>`;
  const task = { method: "PUT", priority: -2, dispatchDeadlineMs: 30_000, retry: { taskRetryLimit: 2 } };
  expect(schedulesOf(yaml)).toMatchObject([{ queue: "jobs", timezone: "Europe/Paris", skipMissed: true, task }]);
  expect(schedulesOf(xml)).toEqual(schedulesOf(yaml));
  expect(() => schedulesOf(xml.replaceAll("schedule>", "job>"))).toThrow('holds only schedule elements, not "job"');
});

test.each([
  [
    "{ a: 1, b: '1', c: [true, no, null], d: 007, e: 12345678901234567890 }",
    '{"a":1,"b":"1","c":[true,"no",null],"d":"007","e":12345678901234567890}',
  ],
  ["{}", "{}"],
  ["[]", "[]"],
  [`'{"a": 1}'`, '{"a": 1}'],
])("json: %s", (written, payload) => {
  expect(text(schedulesOf(yamlWith(`${START}\njson: ${written}`))[0].task.payload)).toBe(payload);
});

test.each([
  ["name: a", /^queue:5:5: cron is required$/],
  ['cron: "@daily"', /^queue:5:5: name is required$/],
  ["name: a\ncron: 0 25 * * *", /^queue:6:11: cron .*character 3/],
  ["name: a\ncron: */5 * * * *", /^queue:6:11: .*quotes/],
  ["name: a\ncron: * * * * *", /^queue:6:11: .*quotes/],
  [`${START}\ntimezone: Paris`, /^queue:7:15: timezone must be/],
  [`${START}\ncountdown: 5s`, /^queue:7:5: unknown key "countdown" in a schedule/],
  [`${START}\njson: hello`, /^queue:7:11: json must be JSON/],
  [`${START}\njson: 1\npayload: x`, /^queue:8:14: give json or payload, not both$/],
  [`${START}\nurl: report`, /^queue:7:10: url "report" must be a path/],
  [`${START}\nhttp_url: /report`, /^queue:7:15: url "\/report" must be a full URL/],
  [`${START}\nheaders: [a]`, /^queue:7:14: headers must have a name for each value$/],
  [`${START}\npayload: ${"x".repeat(17_000)}`, /^queue:5:5: task is 17000 bytes/],
])("mistake %# is reported with its place", (lines, message) => {
  expect(() => schedulesOf(yamlWith(lines))).toThrow(message);
});

test("a repeated name, a push field on a pull queue, and any schedule under strict are errors", () => {
  expect(() => schedulesOf(`${yamlWith(START)}  - { name: a, cron: "@hourly" }`)).toThrow(
    /7:13: .*already defined on line 5/,
  );
  expect(() => schedulesOf(yamlWith(`${START}\nurl: /a`, "mode: pull"))).toThrow(/7:10: url is for push queues/);
  expect(() => readQueueFile(bytes(yamlWith(START)), "queue", { strict: true })).toThrow("App Engine has no schedules");
});
