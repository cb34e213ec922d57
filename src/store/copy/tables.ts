/** The type of a column, by its PostgreSQL name. */
export type ColumnType = "bigint" | "float8" | "boolean" | "text" | "bytea";

export interface Table {
  readonly name: string;
  /** The columns that identify a row. */
  readonly key: readonly string[];
  readonly columns: Readonly<Record<string, ColumnType>>;
  /** True if even a new store has one row in this table. A copy replaces that row. */
  readonly isPreset?: boolean;
}

/** A row's values, in the order of the table's columns. A boolean may be given as 0 or 1. */
export type Row = unknown[];

/** The tables that a copy transfers. Both kinds of database have these tables, with these columns. */
export const TABLES: readonly Table[] = [
  {
    name: "account",
    key: ["next_task_id"],
    columns: { limit_bytes: "bigint", used_bytes: "bigint", failed_bytes: "bigint", next_task_id: "bigint" },
    isPreset: true,
  },
  {
    name: "task_queues",
    key: ["id"],
    columns: {
      id: "bigint",
      generation: "bigint",
      name: "text",
      settings: "text",
      origin: "text",
      paused: "boolean",
      deleted_at: "bigint",
      tasks: "bigint",
      bytes: "bigint",
      leased: "bigint",
      failed: "bigint",
      failed_bytes: "bigint",
      done: "bigint",
      bucket_tokens: "float8",
      bucket_at: "bigint",
      retrying: "bigint",
      errors: "bigint",
      priorities: "bigint",
      tag_epoch: "bigint",
      tag_turn: "bigint",
      tag_time: "bigint",
      tag_work: "text",
    },
  },
  {
    name: "tasks",
    key: ["id"],
    columns: {
      id: "bigint",
      queue_id: "bigint",
      generation: "bigint",
      name: "text",
      size: "bigint",
      retry: "text",
      stage: "bigint",
      due: "bigint",
      eta: "bigint",
      token: "bigint",
      attempts: "bigint",
      history: "text",
      tag: "text",
      namespace: "text",
      created_at: "bigint",
      request: "text",
      payload: "bytea",
      priority: "bigint",
      dedup_key: "text",
      holds_key: "boolean",
    },
  },
  {
    name: "task_tags",
    key: ["queue_id", "tag"],
    columns: {
      queue_id: "bigint",
      tag: "text",
      epoch: "bigint",
      tasks: "bigint",
      leased: "bigint",
      next_due: "bigint",
      holder_id: "bigint",
      holder_due: "bigint",
      bucket_tokens: "float8",
      bucket_at: "bigint",
      full_at: "bigint",
      changed_at: "bigint",
      ready_at: "bigint",
      turn: "bigint",
    },
  },
  {
    name: "task_names",
    key: ["queue_id", "name"],
    columns: { queue_id: "bigint", name: "text", generation: "bigint", task_id: "bigint", ended_at: "bigint" },
  },
  {
    name: "pending_purges",
    key: ["queue_id", "generation"],
    columns: { queue_id: "bigint", generation: "bigint", purged_at: "bigint" },
  },
  {
    name: "done_marks",
    key: ["queue_id", "second"],
    columns: { queue_id: "bigint", second: "bigint", done_before: "bigint", errors_before: "bigint" },
  },
  {
    name: "request_ids",
    key: ["key"],
    columns: { key: "text", fingerprint: "bytea", made_at: "bigint", first_task_id: "bigint", exceptions: "bytea" },
  },
  { name: "signing_keys", key: ["id"], columns: { id: "text", issuer: "text", private_key: "text" } },
];

export function columnList(table: Table): string {
  return Object.keys(table.columns).join(", ");
}

/** Returns a SQL expression for the size in bytes of a row's text and payload columns. It works in both databases. */
export function rowBytes(table: Table): string {
  const sized = Object.entries(table.columns).filter(([, type]) => type === "text" || type === "bytea");
  return sized.map(([name]) => `coalesce(octet_length(${name}), 0)`).join(" + ") || "0";
}
