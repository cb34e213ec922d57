import type { Generation } from "../../core/queues/queue.js";
import type { Stage } from "../../core/tasks/task.js";
import { hasStageAndTag, stageCodes } from "../rows.js";

// The index `tasks_in_order` divides a queue's tasks into sections. A section is a stage's code, except that the waiting
// tasks without a tag have sections of their own. They can therefore be found without an entry in `tasks_by_tag`, which
// would cost every commit another page. The price is that a search for any tag merges two sections.

/** The column `section` subtracts this from the code of a waiting task that has no tag. */
const UNTAGGED_OFFSET = 100;

/** Returns the sections that may hold a queue's tasks at a stage. */
export function sectionsOf(queue: Generation, stage: Stage): number[] {
  const codes = stageCodes(queue, stage);
  return stage === "waiting" ? codes.flatMap((code) => [code, code - UNTAGGED_OFFSET]) : codes;
}

/**
 * Returns the clauses from FROM to WHERE that select a stage's tasks with `tag`, or with any tag if it is `undefined`.
 * It takes several such selections if the tasks lie in several ranges of an index. They use the parameters `@queueId`,
 * `@generation`, `@tag` and `@code`, which is one of the stage's codes.
 */
export function selectionsOf(stage: Stage, tag: string | undefined): string[] {
  const from = (index: string, condition: string): string =>
    `FROM tasks INDEXED BY ${index} WHERE queue_id = @queueId AND generation = @generation AND ${condition}`;
  const inSection = (section: string): string => from("tasks_in_order", `section = ${section}`);
  const hasTag = hasStageAndTag(stage, "@tag", "@code");
  if (stage === "waiting") {
    const untagged = inSection(`@code - ${UNTAGGED_OFFSET}`);
    if (tag === undefined) return [inSection("@code"), untagged];
    return [tag === "" ? untagged : from("tasks_by_tag", `${hasTag} AND tag <> ''`)];
  }
  if (tag === undefined) return [inSection("@code")];
  return [stage === "failed" ? from("failed_tasks_by_tag", hasTag) : `${inSection("@code")} AND tag = @tag`];
}
