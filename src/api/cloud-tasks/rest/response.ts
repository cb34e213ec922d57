import { createRegistry, type DescMessage, type DescMethod, type MessageInitShape } from "@bufbuild/protobuf";
import { EmptySchema } from "@bufbuild/protobuf/wkt";
import { file_google_cloud_tasks_v2_cloudtasks } from "../../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { file_google_cloud_tasks_v2beta3_cloudtasks } from "../../../../gen-google/google/cloud/tasks/v2beta3/cloudtasks_pb.js";
import { Code, type ServiceError } from "../../../core/errors.js";
import { invalidRequest } from "../../../core/tasks/checks.js";
import { quote } from "../../../core/text.js";
import { ERROR_DOMAIN, ERROR_INFO, nameOfCode } from "../../error-info.js";
import { errorResponse } from "../../http/connect-errors.js";
import type { HttpResponse } from "../../http/routes.js";
import { writeJson } from "../../json/write.js";

export interface ResponseFormat {
  readonly enumAsInteger: boolean;
  readonly prettySpaces: number;
}

/** Google's APIs accept these on every method. Only the first two have an effect here. */
const SYSTEM_PARAMETER = /^\$?(?:alt|prettyPrint|fields|key|quotaUser|userIp|userProject|\.xgafv)$/;

const JSON_HEADERS = { "content-type": "application/json" } as const;

/** The messages that an operation may hold in an `Any`. */
const registry = createRegistry(
  file_google_cloud_tasks_v2_cloudtasks,
  file_google_cloud_tasks_v2beta3_cloudtasks,
  EmptySchema,
);

/** Splits a query into the format that it asks for, and the parameters that are fields of the request. */
export function splitQuery(query: URLSearchParams): { format: ResponseFormat; fields: URLSearchParams } {
  const system = (name: string): string | null => query.get(`$${name}`) ?? query.get(name);
  const alt = system("alt") ?? "json";
  if (!/^json(?:;|$)/.test(alt)) throw invalidRequest(`alt must be json, not ${quote(alt)}`);
  const isCompact = ["false", "0"].includes(system("prettyPrint") ?? "");
  return {
    format: { enumAsInteger: alt.includes("enum-encoding=int"), prettySpaces: isCompact ? 0 : 2 },
    fields: new URLSearchParams([...query].filter(([name]) => !SYSTEM_PARAMETER.test(name))),
  };
}

export function restResponse(
  { output }: DescMethod,
  response: MessageInitShape<DescMessage>,
  format: ResponseFormat,
): HttpResponse {
  const json = writeJson(output, response, { ...format, registry });
  return {
    status: 200,
    headers: JSON_HEADERS,
    body: format.prettySpaces ? `${json}\n` : json,
  };
}

/** Returns an error in the format of Google's REST APIs. Each code has the same HTTP status there as in Connect. */
export function restError(error: ServiceError): HttpResponse {
  const { status, headers } = errorResponse(error);
  const details = [{ "@type": `type.googleapis.com/${ERROR_INFO}`, reason: error.reason, domain: ERROR_DOMAIN }];
  return { status, headers, body: errorJson(status, error, details) };
}

export function unknownMethod(httpMethod: string, path: string): HttpResponse {
  const error = { code: Code.NOT_FOUND, message: `Cloud Tasks has no method at ${quote(`${httpMethod} ${path}`)}` };
  return { status: 404, headers: JSON_HEADERS, body: errorJson(404, error, []) };
}

function errorJson(
  status: number,
  { code, message }: Pick<ServiceError, "code" | "message">,
  details: object[],
): string {
  return `${JSON.stringify({ error: { code: status, message, status: nameOfCode(code), details } }, undefined, 2)}\n`;
}
