/**
 * Migration n takes a file from format n - 1 to format n. `PRAGMA user_version` records the current format. Never
 * change a released migration: add another one instead.
 */
export const MIGRATIONS: readonly string[] = [
  `
  CREATE TABLE account (
    limit_bytes  INTEGER NOT NULL,
    used_bytes   INTEGER NOT NULL,
    failed_bytes INTEGER NOT NULL,
    next_task_id INTEGER NOT NULL
  ) STRICT;
  INSERT INTO account VALUES (104857600, 0, 0, 1);

  CREATE TABLE queues (
    id            INTEGER PRIMARY KEY AUTOINCREMENT,
    generation    INTEGER NOT NULL DEFAULT 0,
    name          TEXT NOT NULL UNIQUE,
    settings      TEXT NOT NULL,
    origin        TEXT NOT NULL,
    paused        INTEGER NOT NULL,
    deleted_at    INTEGER,
    tasks         INTEGER NOT NULL DEFAULT 0,
    bytes         INTEGER NOT NULL DEFAULT 0,
    leased        INTEGER NOT NULL DEFAULT 0,
    failed        INTEGER NOT NULL DEFAULT 0,
    failed_bytes  INTEGER NOT NULL DEFAULT 0,
    done          INTEGER NOT NULL DEFAULT 0,
    bucket_tokens REAL NOT NULL DEFAULT 0,
    bucket_at     INTEGER
  ) STRICT;

  -- The payload comes last, so that the other columns can be read without its overflow pages.
  CREATE TABLE tasks (
    id         INTEGER PRIMARY KEY,
    queue_id   INTEGER NOT NULL,
    generation INTEGER NOT NULL,
    name       TEXT NOT NULL,
    size       INTEGER NOT NULL,
    retry      TEXT,
    stage      INTEGER NOT NULL, -- 0 waiting, 1 leased, 2 failed
    due        INTEGER NOT NULL,
    eta        INTEGER NOT NULL,
    token      INTEGER NOT NULL,
    attempts   INTEGER NOT NULL,
    history    TEXT,
    tag        TEXT,
    namespace  TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    request    TEXT,
    payload    BLOB NOT NULL
  ) STRICT;
  CREATE INDEX tasks_in_order ON tasks (queue_id, generation, stage, due);
  CREATE INDEX tasks_by_tag ON tasks (queue_id, generation, tag, due) WHERE stage = 0 AND tag IS NOT NULL;
  CREATE INDEX tasks_by_failure ON tasks (due) WHERE stage = 2;
  CREATE INDEX http_tasks ON tasks (queue_id, generation) WHERE substr(request, 1, 10) = '{"origin":';

  -- The names that callers chose. One that has ended is a tombstone.
  CREATE TABLE names (
    queue_id   INTEGER NOT NULL,
    name       TEXT NOT NULL,
    generation INTEGER NOT NULL,
    task_id    INTEGER NOT NULL,
    ended_at   INTEGER,
    PRIMARY KEY (queue_id, name)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX names_by_end ON names (ended_at) WHERE ended_at IS NOT NULL;

  -- Generations whose rows have yet to be deleted.
  CREATE TABLE purges (
    queue_id   INTEGER NOT NULL,
    generation INTEGER NOT NULL,
    purged_at  INTEGER NOT NULL,
    PRIMARY KEY (queue_id, generation)
  ) STRICT, WITHOUT ROWID;

  -- What queues.done was at the start of each second in which it grew.
  CREATE TABLE done_marks (
    queue_id    INTEGER NOT NULL,
    second      INTEGER NOT NULL,
    done_before INTEGER NOT NULL,
    PRIMARY KEY (queue_id, second)
  ) STRICT, WITHOUT ROWID;

  -- Empty until the first token is signed or the public keys are asked for.
  CREATE TABLE signing_keys (id TEXT PRIMARY KEY, issuer TEXT NOT NULL, private_key TEXT NOT NULL) STRICT;

  -- Has a row from the start of a copy into this store until all of it has arrived.
  CREATE TABLE unfinished_copy (mark INTEGER NOT NULL) STRICT;
  `,
  `
  -- These tables have the same names as in PostgreSQL, where the old names shut out servers of format 1.
  ALTER TABLE queues RENAME TO task_queues;
  ALTER TABLE names RENAME TO task_names;
  ALTER TABLE purges RENAME TO pending_purges;

  ALTER TABLE task_queues ADD COLUMN retrying INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_queues ADD COLUMN errors INTEGER NOT NULL DEFAULT 0;
  -- A mark is made in each second in which task_queues.done or task_queues.errors grew, and records both.
  ALTER TABLE done_marks ADD COLUMN errors_before INTEGER NOT NULL DEFAULT 0;

  -- A task that has never failed is in neither index, so a healthy queue does not pay for them.
  CREATE INDEX failed_tasks_by_tag ON tasks (queue_id, generation, coalesce(tag, ''), due) WHERE stage = 2;
  CREATE INDEX retrying_tasks ON tasks (queue_id, generation) WHERE stage < 2 AND history IS NOT NULL;

  -- A waiting task whose priority is not 0 has a negative stage: its priority less 10. SQLite keeps NULL, 0 and 1 in a
  -- row's header, so these columns are usually read without the payload that comes before them.
  ALTER TABLE tasks ADD COLUMN priority INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE tasks ADD COLUMN dedup_key TEXT;
  ALTER TABLE tasks ADD COLUMN holds_key INTEGER NOT NULL DEFAULT 0;
  CREATE UNIQUE INDEX held_keys ON tasks (queue_id, generation, namespace, dedup_key) WHERE holds_key;
  DROP INDEX tasks_by_tag;
  CREATE INDEX tasks_by_tag ON tasks (queue_id, generation, tag, stage, due) WHERE stage <= 0 AND tag IS NOT NULL;

  -- Bit n of priorities is set if a task of this generation has had the priority n - 9.
  ALTER TABLE task_queues ADD COLUMN priorities INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_queues ADD COLUMN tag_epoch INTEGER NOT NULL DEFAULT 1;
  ALTER TABLE task_queues ADD COLUMN tag_turn INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_queues ADD COLUMN tag_time INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_queues ADD COLUMN tag_work TEXT;

  -- The tags of fair queues. core/queues/tag.ts explains the columns.
  CREATE TABLE task_tags (
    queue_id      INTEGER NOT NULL,
    tag           TEXT NOT NULL,
    epoch         INTEGER NOT NULL,
    tasks         INTEGER NOT NULL,
    leased        INTEGER NOT NULL,
    next_due      INTEGER,
    holder_id     INTEGER,
    holder_due    INTEGER NOT NULL,
    bucket_tokens REAL NOT NULL,
    bucket_at     INTEGER,
    full_at       INTEGER NOT NULL,
    changed_at    INTEGER NOT NULL,
    ready_at      INTEGER,
    turn          INTEGER NOT NULL,
    PRIMARY KEY (queue_id, tag)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX tags_in_line ON task_tags (queue_id, epoch, ready_at, turn);

  -- Format 1 does not record whether a call has set the default queue, so its built-in settings stand for that.
  UPDATE task_queues SET origin = 'built-in' WHERE name = 'default' AND origin = 'api' AND settings LIKE
    '{"mode":"push","ratePerSecond":5,"bucketSize":5,"maxConcurrentRequests":1000,"target":null,' ||
    '"retry":{"taskRetryLimit":null,"taskAgeLimitSeconds":null,"minBackoffSeconds":0.1,"maxBackoffSeconds":3600,' ||
    '"maxDoublings":16},"acl":null%';

  UPDATE task_queues SET retrying = (
    SELECT count(*) FROM tasks
    WHERE queue_id = task_queues.id AND generation = task_queues.generation AND stage < 2 AND history IS NOT NULL);
  `,
  `
  -- The tags get the sizes of their tasks. A count that is under way has left those out, so it starts again.
  ALTER TABLE task_tags ADD COLUMN blocked INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_tags ADD COLUMN bytes INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_tags ADD COLUMN own_settings TEXT;
  ALTER TABLE task_queues ADD COLUMN tag_first_epoch INTEGER NOT NULL DEFAULT 1;
  UPDATE task_queues SET tag_epoch = tag_epoch + 1, tag_work = '{"backfillCursor":{"stage":"leased","due":-1,"id":0}}'
  WHERE tag_work LIKE '%"countedTo":%';
  UPDATE task_tags SET bytes = summed.bytes FROM (
    SELECT q.id, q.tag_epoch, coalesce(t.tag, '') AS name, sum(t.size) AS bytes
    FROM task_queues q JOIN tasks t ON t.queue_id = q.id AND t.generation = q.generation AND t.stage < 2
    WHERE q.id IN (SELECT queue_id FROM task_tags) GROUP BY 1, 2, 3) AS summed
  WHERE queue_id = summed.id AND tag = summed.name AND epoch = summed.tag_epoch;

  -- The requests that had an id, for as long as they may be repeated.
  CREATE TABLE request_ids (
    key           TEXT PRIMARY KEY,
    fingerprint   BLOB NOT NULL,
    made_at       INTEGER NOT NULL,
    first_task_id INTEGER NOT NULL,
    exceptions    BLOB
  ) STRICT, WITHOUT ROWID;

  -- rows.ts explains these columns.
  ALTER TABLE tasks ADD COLUMN started_at INTEGER NOT NULL DEFAULT 1099511627776;
  ALTER TABLE tasks ADD COLUMN progress TEXT;
  ALTER TABLE tasks ADD COLUMN extras TEXT;
  ALTER TABLE task_queues ADD COLUMN finished_bytes INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_queues ADD COLUMN blocked INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE task_tags ADD COLUMN held_until INTEGER NOT NULL DEFAULT 0;
  CREATE INDEX tasks_of_workflows ON tasks (queue_id) WHERE substr(extras, 1, 12) = '{"workflow":';
  DROP INDEX tasks_by_failure;
  CREATE INDEX tasks_by_failure ON tasks (due) WHERE stage = 2 AND coalesce(substr(extras, 1, 12), '') <> '{"workflow":';

  -- sections.ts explains this column.
  ALTER TABLE tasks ADD COLUMN section INTEGER AS (iif(stage <= 0 AND coalesce(tag, '') = '', stage - 100, stage));
  DROP INDEX tasks_in_order;
  CREATE INDEX tasks_in_order ON tasks (queue_id, generation, section, due);
  DROP INDEX tasks_by_tag;
  CREATE INDEX tasks_by_tag ON tasks (queue_id, generation, tag, stage, due) WHERE stage <= 0 AND tag <> '';

  -- account.ts explains why the account's row leaves out what the queues count.
  UPDATE account SET used_bytes = used_bytes - (SELECT coalesce(sum(bytes), 0) FROM task_queues),
    failed_bytes = failed_bytes - (SELECT coalesce(sum(failed_bytes), 0) FROM task_queues);

  -- payloads.ts explains this table.
  CREATE TABLE large_payloads (task_id INTEGER PRIMARY KEY, bytes BLOB NOT NULL) STRICT;

  -- backoff-table.ts explains this table.
  ALTER TABLE task_queues ADD COLUMN backoffs TEXT;
  CREATE TABLE origin_backoffs (
    queue_id INTEGER NOT NULL,
    origin   TEXT NOT NULL,
    visit_at INTEGER NOT NULL,
    pace     REAL,
    record   TEXT NOT NULL,
    PRIMARY KEY (queue_id, origin)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX backoffs_by_visit ON origin_backoffs (queue_id, visit_at);
  CREATE INDEX backoffs_by_pace ON origin_backoffs (queue_id, pace) WHERE pace IS NOT NULL;

  -- The finished tasks that are kept. due is when a task finished. A workflow's have the generation -1, and no expiry.
  CREATE TABLE finished_tasks (
    id           INTEGER PRIMARY KEY,
    queue_id     INTEGER NOT NULL,
    generation   INTEGER NOT NULL,
    expires_at   INTEGER NOT NULL,
    kept_size    INTEGER NOT NULL,
    name         TEXT NOT NULL,
    size         INTEGER NOT NULL,
    stage        INTEGER NOT NULL, -- 3 completed, 4 cancelled, 6 skipped
    due          INTEGER NOT NULL,
    tag          TEXT,
    retry        TEXT,
    eta          INTEGER NOT NULL,
    token        INTEGER NOT NULL,
    attempts     INTEGER NOT NULL,
    history      TEXT,
    started_at   INTEGER NOT NULL,
    progress     TEXT,
    priority     INTEGER NOT NULL,
    extras       TEXT,
    namespace    TEXT NOT NULL,
    created_at   INTEGER NOT NULL,
    request      TEXT,
    dedup_key    TEXT,
    result_size  INTEGER NOT NULL,
    result_error TEXT NOT NULL,
    result       BLOB NOT NULL,
    payload      BLOB NOT NULL
  ) STRICT;
  CREATE INDEX finished_in_order ON finished_tasks (queue_id, generation, stage, due);
  CREATE INDEX finished_by_expiry ON finished_tasks (expires_at) WHERE generation >= 0;
  CREATE INDEX finished_by_tag ON finished_tasks (queue_id, generation, tag, stage, due) WHERE tag <> '';
  CREATE INDEX finished_by_name ON finished_tasks (queue_id, name) WHERE substr(name, 1, 6) <> 'auto--';

  -- workflow-tables.ts explains these tables.
  CREATE TABLE workflows (
    id           INTEGER PRIMARY KEY,
    name         TEXT UNIQUE,
    state        TEXT NOT NULL,
    due_at       INTEGER,
    settled_at   INTEGER,
    failed_bytes INTEGER NOT NULL,
    details      TEXT NOT NULL
  ) STRICT;
  CREATE INDEX workflows_by_state ON workflows (state);
  CREATE INDEX due_workflows ON workflows (due_at) WHERE due_at IS NOT NULL;
  CREATE INDEX settled_workflows ON workflows (settled_at) WHERE settled_at IS NOT NULL;
  CREATE INDEX settled_with_failures ON workflows (settled_at) WHERE settled_at IS NOT NULL AND failed_bytes > 0;

  CREATE TABLE workflow_members (
    id          INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL,
    key         TEXT,
    queue       TEXT NOT NULL,
    size        INTEGER NOT NULL,
    state       TEXT NOT NULL,
    kept_size   INTEGER NOT NULL,
    is_pending  INTEGER NOT NULL,
    links       TEXT
  ) STRICT;
  CREATE UNIQUE INDEX members_by_key ON workflow_members (workflow_id, key);
  CREATE INDEX members_by_state ON workflow_members (workflow_id, state);
  CREATE INDEX pending_members ON workflow_members (workflow_id) WHERE is_pending;

  CREATE TABLE workflow_edges (
    parent_id INTEGER NOT NULL,
    child_id  INTEGER NOT NULL,
    PRIMARY KEY (parent_id, child_id)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX edges_by_child ON workflow_edges (child_id, parent_id);

  CREATE TABLE workflow_events (id INTEGER PRIMARY KEY, workflow_id INTEGER NOT NULL, changes TEXT NOT NULL) STRICT;

  CREATE TABLE workflow_totals (
    held_finished    INTEGER NOT NULL,
    held_failed      INTEGER NOT NULL,
    settled_finished INTEGER NOT NULL,
    settled_failed   INTEGER NOT NULL
  ) STRICT;
  INSERT INTO workflow_totals VALUES (0, 0, 0, 0);

  -- schedule-table.ts explains these tables.
  CREATE TABLE schedules (
    id           INTEGER PRIMARY KEY,
    queue        TEXT NOT NULL,
    name         TEXT NOT NULL,
    owner        TEXT NOT NULL,
    is_from_file INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    next_run     INTEGER,
    is_waiting   INTEGER NOT NULL,
    status       TEXT NOT NULL,
    definition   TEXT NOT NULL,
    spec         TEXT NOT NULL,
    payload      BLOB NOT NULL
  ) STRICT;
  CREATE UNIQUE INDEX schedules_by_name ON schedules (queue, name);
  CREATE INDEX schedules_by_owner ON schedules (owner, queue, name) WHERE owner <> '';
  CREATE INDEX schedules_from_file ON schedules (id) WHERE is_from_file;
  CREATE INDEX next_runs ON schedules (is_waiting, next_run) WHERE next_run IS NOT NULL;

  CREATE TABLE schedule_totals (
    schedules INTEGER NOT NULL,
    bytes     INTEGER NOT NULL,
    up_since  INTEGER NOT NULL,
    noted_at  INTEGER NOT NULL
  ) STRICT;
  INSERT INTO schedule_totals VALUES (0, 0, 0, 0);
  `,
];
