import { type DescMethod, getOption } from "@bufbuild/protobuf";
import { http } from "../../../../gen-google/google/api/annotations_pb.js";
import { invalidRequest } from "../../../core/tasks/checks.js";
import { quote } from "../../../core/text.js";

/** Says how one method is called over HTTP. It is read from the method's `google.api.http` rule. */
export interface Binding {
  readonly method: DescMethod;
  readonly httpMethod: string;
  /** Matches the method's paths, and captures the resource name in them. */
  readonly pattern: RegExp;
  /** The field that gets the resource name, such as "queue.name". */
  readonly pathField: string;
  /** The field that the body fills. It is "*" for the whole request, and empty if the method takes no body. */
  readonly bodyField: string;
}

/** Every rule of Cloud Tasks has this form: a version, one variable, and perhaps a collection or a custom verb. */
const TEMPLATE = /^\/\w+\/\{([\w.]+)=([\w/*]+)\}([\w/:]*)$/;

/** Returns a method's binding under a path prefix, or `undefined` if the method has no rule. */
export function bindingOf(method: DescMethod, prefix: string): Binding | undefined {
  const { pattern, body } = getOption(method, http);
  if (pattern.case === undefined || pattern.case === "custom") return undefined;
  const [, pathField, segments = "", suffix] = TEMPLATE.exec(pattern.value) ?? [];
  if (pathField === undefined) throw new Error(`the HTTP rule of ${method.name} has an unknown form`);
  // A project id may have a colon, but in the last segment a colon starts the custom verb.
  const resource = segments.replace(/\*$/, "[^/:]+").replaceAll("*", "[^/]+");
  return {
    method,
    httpMethod: pattern.case.toUpperCase(),
    pattern: new RegExp(`^${prefix}/(${resource})${suffix}$`),
    pathField,
    bodyField: body,
  };
}

/** Returns the resource name in a path that the binding matches. An encoded slash stays encoded, as at Google. */
export function resourceIn({ pattern }: Binding, path: string): string {
  const encoded = pattern.exec(path)?.[1] ?? "";
  try {
    return decodeURIComponent(encoded.replace(/%2f/gi, "%252F"));
  } catch {
    throw invalidRequest(`the path ${quote(path)} has a "%" that does not encode UTF-8`);
  }
}
