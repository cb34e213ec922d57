import type { Command } from "commander";
import { LIMITS } from "../core/limits.js";
import { wholeNumber } from "./flag-values.js";
import { progressBar } from "./progress.js";
import type { Terminal } from "./terminal.js";

// What the commands that list something in pages have in common.

const DEFAULT_LIMIT = 100;
/** A listing is printed as one string, so this limit keeps it below the maximum length of a string. */
const MAX_LISTED = 100_000;

export interface ListingFlags {
  readonly limit: number;
  readonly pageToken?: string;
}

export function withListingFlags(command: Command, noun: string): Command {
  return command
    .option("--limit <N>", `list at most N ${noun}`, wholeNumber(1, MAX_LISTED), DEFAULT_LIMIT)
    .option("--page-token <TOKEN>", "go on where an earlier listing ended");
}

/** Reads pages up to the limit. `noun` is the field of a page that has its rows, and what the notes call them. */
export async function readListing<Noun extends string, Row>(
  { stderr }: Terminal,
  noun: Noun,
  { limit, pageToken = "" }: ListingFlags,
  readPage: (paging: {
    pageSize: number;
    pageToken: string;
  }) => Promise<Record<Noun, Row[]> & { nextPageToken: string }>,
): Promise<{ rows: Row[]; nextPageToken: string; notes: string[] }> {
  const bar = progressBar("Listing", stderr);
  const rows: Row[] = [];
  let nextPageToken = pageToken;
  try {
    for (;;) {
      const pageSize = Math.min(limit - rows.length, LIMITS.batchItems);
      const page = await readPage({ pageSize, pageToken: nextPageToken });
      rows.push(...page[noun]);
      nextPageToken = page.nextPageToken;
      if (nextPageToken === "" || rows.length >= limit) break;
      bar.update(rows.length, limit);
    }
  } finally {
    bar.clear();
  }
  const more = `There are more: raise --limit, or go on with --page-token ${nextPageToken}`;
  return { rows, nextPageToken, notes: nextPageToken ? [more] : rows.length > 0 ? [] : [`No ${noun}.`] };
}
