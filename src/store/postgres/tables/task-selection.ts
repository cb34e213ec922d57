import type { Generation } from "../../../core/queues/queue.js";
import type { Stage } from "../../../core/tasks/task.js";
import { hasStageAndTag, stageCodes, WAITING } from "../../rows.js";

// These are the pieces of SQL with which the statements on tasks select a queue, a stage and a tag.

export const IN_QUEUE = "queue_id = $1 AND generation = $2";

export function withTag(stage: Stage, tag: string | undefined, parameter: string, code = String(WAITING)): string {
  return hasStageAndTag(stage, tag === undefined ? undefined : parameter, code);
}

/** Returns the value of a statement's last parameter, which the statement has only if it selects by tag. */
export function tagValue(tag: string | undefined): string[] {
  return tag === undefined ? [] : [tag];
}

/**
 * Returns a query that runs `withCode` for each code that the queue's tasks may have at a stage. The rows of the
 * highest priority come first, and those of a lower one are not read, or locked, until they are needed.
 */
export function forEachCode(queue: Generation, stage: Stage, withCode: (code: string) => string): string {
  const codes = stageCodes(queue, stage);
  if (codes.length === 1) return withCode(String(codes[0]));
  return `SELECT found.* FROM unnest('{${codes}}'::smallint[]) AS code, LATERAL (${withCode("code")}) AS found`;
}
