import { BACKOFF } from "../backoff-table.js";
import type { Columns } from "../columns.js";
import { WHOLE_FINISHED } from "../finished-table.js";
import { QUEUE } from "../queue-rows.js";
import { REQUEST, TASK } from "../rows.js";
import { SCHEDULE, SCHEDULE_TOTALS } from "../schedule-table.js";
import { TAG } from "../tag-table.js";
import { EVENT, MEMBER, TOTALS, WORKFLOW } from "../workflow-tables.js";

export interface Table {
  readonly name: string;
  /** The columns that identify a row. */
  readonly key: readonly string[];
  readonly columns: Columns;
  /** True if even a new store has one row in this table. A copy replaces that row. */
  readonly isPreset?: boolean;
}

/** A row's values, in the order of the table's columns. A boolean may be given as 0 or 1. */
export type Row = unknown[];

const bigints = (...names: string[]): Columns => names.map((name) => [name, "bigint"]);
const texts = (...names: string[]): Columns => names.map((name) => [name, "text"]);

/** The tables that a copy transfers. Both kinds of database have these tables, with these columns. */
export const TABLES: readonly Table[] = [
  {
    name: "account",
    key: ["next_task_id"],
    columns: bigints("limit_bytes", "used_bytes", "failed_bytes", "next_task_id"),
    isPreset: true,
  },
  { name: "task_queues", key: ["id"], columns: QUEUE },
  { name: "tasks", key: ["id"], columns: [...TASK, ...bigints("queue_id", "generation"), ["holds_key", "boolean"]] },
  { name: "finished_tasks", key: ["id"], columns: WHOLE_FINISHED },
  { name: "task_tags", key: ["queue_id", "tag"], columns: [...bigints("queue_id"), ...TAG] },
  { name: "origin_backoffs", key: ["queue_id", "origin"], columns: [...bigints("queue_id"), ...BACKOFF] },
  {
    name: "task_names",
    key: ["queue_id", "name"],
    columns: [...texts("name"), ...bigints("queue_id", "generation", "task_id", "ended_at")],
  },
  { name: "pending_purges", key: ["queue_id", "generation"], columns: bigints("queue_id", "generation", "purged_at") },
  {
    name: "done_marks",
    key: ["queue_id", "second"],
    columns: bigints("queue_id", "second", "done_before", "errors_before"),
  },
  { name: "request_ids", key: ["key"], columns: REQUEST },
  { name: "workflows", key: ["id"], columns: WORKFLOW },
  { name: "workflow_members", key: ["id"], columns: MEMBER },
  { name: "workflow_edges", key: ["parent_id", "child_id"], columns: bigints("parent_id", "child_id") },
  { name: "workflow_events", key: ["id"], columns: EVENT },
  { name: "workflow_totals", key: ["held_finished"], columns: TOTALS, isPreset: true },
  { name: "schedules", key: ["id"], columns: SCHEDULE },
  { name: "schedule_totals", key: ["schedules"], columns: SCHEDULE_TOTALS, isPreset: true },
  { name: "signing_keys", key: ["id"], columns: texts("id", "issuer", "private_key") },
];

/** Returns a SQL expression for the size in bytes of a row's text and payload columns. It works in both databases. */
export function rowBytes(table: Table): string {
  const sized = table.columns.filter(([, type]) => type === "text" || type === "bytea");
  return sized.map(([name]) => `coalesce(octet_length(${name}), 0)`).join(" + ") || "0";
}
