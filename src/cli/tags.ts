import { type Command, Option } from "commander";
import type { TagList, TagSettings, TagStats } from "../client/types.js";
import { rate, size as sizeValue } from "../config/syntax/values.js";
import { UsageError } from "../core/errors.js";
import { LIMITS } from "../core/limits.js";
import { describeRate } from "../core/queues/flow-control.js";
import { describeTag, size } from "../core/text.js";
import { aboveZero, wholeNumber } from "./flag-values.js";
import { settingsText, table } from "./format.js";
import { onServer, queueCommand } from "./remote/command.js";
import type { Remote } from "./remote/connect.js";
import type { CommandOutput, Terminal } from "./terminal.js";

const STILL_COUNTING = "The queue has just become fair, so some of its tasks are not counted yet.";

interface TagFlags {
  readonly pause?: boolean;
  readonly resume?: boolean;
  readonly maxConcurrent?: number;
  readonly rate?: number;
  readonly maxTasks?: number;
  readonly storageLimit?: number;
  readonly clear?: boolean;
}

/** Adds the commands for the tags of a fair queue. */
export function addTagCommands(queues: Command, terminal: Terminal): void {
  const tags = queueCommand(
    queues,
    "tags",
    "list the tags of a fair queue that have the most tasks, and what holds them",
  );
  tags.option("--limit <N>", "list at most N tags (default: 10)", wholeNumber(1, LIMITS.batchItems));
  onServer(tags, terminal, listTags);

  const tag = queueCommand(queues, "tag", "show or change the settings that one tag of a fair queue has of its own")
    .argument("[TAG]", '"" means the untagged tasks; without it, all the tags that have settings are listed')
    .option("--pause", "stop handing out the tag's tasks; the queue still takes new ones")
    .addOption(new Option("--resume", "hand them out again").conflicts("pause"))
    .option("--max-concurrent <N>", "in place of max_concurrent_per_tag", wholeNumber(1))
    .option("--rate <RATE>", "in place of rate_per_tag, such as 5/s", aboveZero(rate))
    .option("--max-tasks <N>", "in place of max_tasks_per_tag", wholeNumber(1))
    .option("--storage-limit <SIZE>", "in place of storage_limit_per_tag, such as 20M", aboveZero(sizeValue))
    .option("--clear", "drop the settings that the tag has, and keep only those of the other flags");
  onServer(tag, terminal, showOrChange);
}

async function listTags({ client }: Remote, name: string, { limit }: { limit?: number }): Promise<CommandOutput> {
  const queue = client.queue(name);
  const list = await queue.listTags({ limit });
  const output = { json: list, lines: tagTable(list), notes: tagNotes(list) };
  if (list.tags.length > 0 || list.counting) return output;
  const isFair = (await queue.get()).settings.flowControl?.fair;
  return { ...output, notes: [isFair ? "No tasks." : "The queue is not fair, so its tags are not counted."] };
}

export function tagNotes({ counting }: TagList): string[] {
  return counting ? [STILL_COUNTING] : [];
}

export function tagTable({ tags }: TagList): string[] {
  const quotas = tags.some((stats) => quotaText(stats) !== "") && { QUOTA: quotaText };
  return table(tags, {
    TAG: (stats) => stats.tag,
    WAITING: (stats) => stats.waiting,
    OUT: (stats) => stats.leased,
    ...quotas,
    "HELD BY": (stats) => stats.waitingReason,
  });
}

function quotaText({ waiting, leased, blocked, bytes, maxTasks, storageLimitBytes }: TagStats): string {
  const shares = [
    maxTasks && `${waiting + leased + blocked} of ${maxTasks}`,
    storageLimitBytes && `${size(bytes)} of ${size(storageLimitBytes)}`,
  ];
  return shares.filter(Boolean).join(", ");
}

/** A put replaces all of a tag's settings, so those that no flag names are read first. */
async function showOrChange(
  remote: Remote,
  name: string,
  tag: string | undefined,
  flags: TagFlags,
): Promise<CommandOutput> {
  const queue = remote.client.queue(name);
  const given = Object.entries({
    paused: flags.resume ? false : flags.pause,
    maxConcurrent: flags.maxConcurrent,
    ratePerSecond: flags.rate,
    maxTasks: flags.maxTasks,
    storageLimitBytes: flags.storageLimit,
  }).filter(([, value]) => value !== undefined);
  const isChange = given.length > 0 || flags.clear;
  if (tag === undefined) {
    if (isChange) throw new UsageError('name the tag to change, or give "" for the untagged tasks');
    return listSettings(remote, name);
  }
  const stored = flags.clear ? undefined : (await queue.listTagSettings({ tag })).tags[0]?.settings;
  const wanted: TagSettings = { ...stored, ...Object.fromEntries(given) };
  const settings = isChange ? await queue.putTagSettings(tag, wanted) : wanted;
  const text = tagSettingsText(settings) || "none, so the queue's apply";
  return { json: { tag, settings }, lines: [`Settings of ${describeTag(tag)}: ${text}`] };
}

async function listSettings({ client }: Remote, name: string): Promise<CommandOutput> {
  const tags: { tag: string; settings: TagSettings }[] = [];
  let pageToken = "";
  do {
    const page = await client.queue(name).listTagSettings({ pageToken });
    tags.push(...page.tags);
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  const lines = table(tags, { TAG: ({ tag }) => tag, SETTINGS: ({ settings }) => tagSettingsText(settings) });
  return { json: { tags }, lines, notes: tags.length > 0 ? [] : ["No tag has settings of its own."] };
}

function tagSettingsText({ paused, maxConcurrent, ratePerSecond, maxTasks, storageLimitBytes }: TagSettings): string {
  return settingsText({
    paused: paused || undefined,
    max_concurrent: maxConcurrent,
    rate: ratePerSecond && describeRate(ratePerSecond),
    max_tasks: maxTasks,
    storage_limit: storageLimitBytes && size(storageLimitBytes),
  });
}
