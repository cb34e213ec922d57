import { type FlowControl, flowControl } from "../core/queues/flow-control.js";
import type { QueueMode } from "../core/queues/queue.js";
import type { Fields } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import { rate, trueOrFalse, type ValueType, wholeNumber } from "./syntax/values.js";

/** The keys that only a pull queue has, each with the key that does the same for a push queue. */
const PULL_KEYS = [
  ["lease_rate", "rate"],
  ["max_leased_tasks", "max_concurrent_requests"],
] as const;
const KEYS = ["lease_rate", "max_leased_tasks", "fair", "max_concurrent_per_tag", "rate_per_tag", "ordered"] as const;

const positiveRate: ValueType<number> = {
  ...rate,
  rule: "a number above 0 and /s, /m, /h or /d, such as 5/s",
  parse: (text) => rate.parse(text) || undefined,
};

export function readFlowControl(
  queue: Fields<"flow_control">,
  mode: QueueMode | undefined,
  findings: Findings,
): FlowControl | undefined {
  const entry = queue.entry("flow_control");
  if (entry === undefined) return undefined;
  findings.beyondAppEngine(entry.at, `App Engine has no ${entry.key}`);
  const fields = queue.mapping("flow_control", KEYS);
  for (const [key, pushKey] of mode === "push" ? PULL_KEYS : []) {
    const at = fields.entry(key)?.at;
    if (at) findings.error(at, findings.spell(`${key} is for pull queues; a push queue has ${pushKey} instead`));
  }
  const fair = fields.optional("fair", trueOrFalse);
  const settings = flowControl({
    leaseRatePerSecond: fields.optional("lease_rate", positiveRate),
    maxLeasedTasks: fields.optional("max_leased_tasks", wholeNumber(1)),
    fair,
    maxConcurrentPerTag: fields.optional("max_concurrent_per_tag", wholeNumber(1)),
    ratePerTagPerSecond: fields.optional("rate_per_tag", positiveRate),
    ordered: fields.optional("ordered", trueOrFalse),
  });
  if (fair === false && settings?.fair) {
    findings.warn(fields.positionOf("fair"), "a queue that limits or orders its tags is always fair");
  }
  return settings;
}
