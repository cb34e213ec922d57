import type { DescMessage, Message } from "@bufbuild/protobuf";
import { reflect } from "@bufbuild/protobuf/reflect";
import type { ListQueuesRequest } from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { LIMITS } from "../../core/limits.js";
import { isQueueName } from "../../core/queues/queue.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { QueueReport } from "../../engine/tasks/inspect.js";
import { parseFilter } from "./filter.js";

export type PageRequest = Pick<ListQueuesRequest, "pageSize" | "pageToken">;

/** These two filters work in every version, although only v2beta2 has their fields. */
const MODE_FILTER = /^(pull_target|app_engine_http_target)\s*:\s*\*$/;

/** Returns the page size to use. A size above the limit is reduced to the limit, and is not an error. */
export function readPageSize(pageSize: number): number {
  if (pageSize < 0) throw invalidRequest("page_size must not be negative");
  return Math.min(pageSize || Infinity, LIMITS.batchItems);
}

/** Returns one page of the queues that match the filter. `all` must be sorted by name. */
export function pageOfQueues(
  all: readonly QueueReport[],
  request: PageRequest & { readonly filter: string },
  schema: DescMessage,
  messageOf: (report: QueueReport) => Message,
): { reports: QueueReport[]; nextPageToken: string } {
  const filter = request.filter.trim();
  const [, kind] = MODE_FILTER.exec(filter) ?? [];
  const condition = filter === "" || kind !== undefined ? undefined : parseFilter(schema, filter);
  const matches = (report: QueueReport): boolean => {
    if (kind !== undefined) return (report.queue.settings.mode === "pull") === (kind === "pull_target");
    return condition === undefined || condition(reflect(schema, messageOf(report)));
  };
  const after = readPageToken(request.pageToken, filter);
  const rest = all.filter((report) => report.queue.name > after && matches(report));
  const reports = rest.slice(0, readPageSize(request.pageSize));
  const last = reports.length < rest.length ? reports.at(-1) : undefined;
  return { reports, nextPageToken: last === undefined ? "" : pageTokenAfter(last.queue.name, filter) };
}

function pageTokenAfter(name: string, filter: string): string {
  return Buffer.from(`${name}/${filter}`).toString("base64url");
}

function readPageToken(token: string, filter: string): string {
  if (token === "") return "";
  const [name = ""] = Buffer.from(token, "base64url").toString().split("/", 1);
  if (isQueueName(name) && token === pageTokenAfter(name, filter)) return name;
  throw invalidRequest("page_token is not one that this server gave out for this filter");
}
