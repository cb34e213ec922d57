import { expect, test } from "vitest";
import { namesOf, startWithQueues } from "../support/queue.js";
import { commandLine } from "./terminal.js";

async function start() {
  const rig = await startWithQueues();
  return { leasehold: commandLine(rig.server), ...rig };
}

test("a dry run shows the next runs, also in the schedule's zone, and stores nothing", async () => {
  const { leasehold } = await start();
  const put = [..."schedules put jobs s --timezone Asia/Tokyo --dry-run --cron".split(" "), "30 8 * * mon"];
  const { stdout } = await leasehold(put);
  expect(stdout).toMatch(/^Dry run: .*\nNext runs.*\n( {2}\S+T23:30:00Z {2}Mon \S+ 08:30\n){3}$/);
  expect((await leasehold([...put, "--json"])).json().nextRuns).toEqual(
    stdout.match(/\S+Z/g)?.map((run) => new Date(run).toJSON()),
  );
  expect(await leasehold("schedules list")).toMatchObject({ status: 0, stdout: "", stderr: "No schedules.\n" });
});

test("a schedule is put, run, shown and deleted", async () => {
  const { leasehold, jobs } = await start();
  const put = "schedules put jobs s - --cron @daily --tag acme --metadata a=b --skip-missed";
  expect((await leasehold(put, { input: "hi \x1b[2J" })).stdout).toMatch(/^Put the schedule s\./);
  const ran = await leasehold("schedules run jobs s");
  const task = await jobs.leaseOne();
  expect([ran.stdout, task.tag, task.metadata.a]).toEqual([`${task.name}\n`, "acme", "b"]);

  const skipped = await leasehold("schedules run jobs s --json");
  expect([skipped.status, skipped.json().skipped]).toEqual([1, true]);
  expect(skipped.stderr).toMatch(/^Nothing was enqueued: \w+/);
  const { stdout } = await leasehold("schedules show jobs s");
  for (const line of [`Last task +${task.name}`, "Skipped runs +1,", "Missed runs +skipped", "  hi \\\\u001b"])
    expect(stdout).toMatch(new RegExp(`^${line}`, "m"));
  const shown = (await leasehold("schedules show jobs s --json")).json();
  expect(shown).toMatchObject({ cron: "@daily", skippedRuns: 1, task: { payload: "hi \x1b[2J", tag: "acme" } });
  expect((await leasehold("schedules list jobs")).stdout).toMatch(
    new RegExp(`^jobs +s +@daily \\(UTC\\) .* ${task.name} +1 +\\w`, "m"),
  );

  expect((await leasehold("schedules delete jobs s --json")).json()).toEqual({ deleted: "s" });
  expect(await leasehold("schedules show jobs s")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^UNKNOWN_SCHEDULE/),
  });
});

test("a put keeps a pause unless it is told otherwise", async () => {
  const { leasehold } = await start();
  const paused: boolean[] = [];
  for (const flag of ["", " --paused", "", " --no-paused"])
    paused.push((await leasehold(`schedules put jobs s --cron @daily --json${flag}`)).json().paused);
  expect(paused).toEqual([false, true, true, false]);
});

test("a listing covers one queue or all, and goes on from its token", async () => {
  const { leasehold } = await start();
  for (const key of ["jobs a", "jobs b", "other c"]) await leasehold(`schedules put ${key} --cron @daily`);
  const listed = async (words: string) => namesOf((await leasehold(`schedules list ${words} --json`)).json().schedules);
  expect(await listed("jobs")).toEqual(["a", "b"]);
  const token = /--page-token \S+/.exec((await leasehold("schedules list --limit 1")).stderr)?.[0];
  expect(await listed(`${token}`)).toEqual(["b", "c"]);
});

test.each([
  ["put jobs s", 2, "--cron"],
  ["put jobs s --cron @daily --countdown 5", 2, "--countdown"],
  ["put jobs s --cron @reboot", 1, 'cron "@reboot", at character 1'],
  ["put jobs s --cron @daily --timezone Paris", 1, "timezone must be"],
  ["list missing", 1, "UNKNOWN_QUEUE"],
])("schedules %s fails", async (words, status, cause) => {
  const { leasehold } = await start();
  expect(await leasehold(`schedules ${words}`)).toMatchObject({
    status,
    stdout: "",
    stderr: expect.stringContaining(cause),
  });
});
