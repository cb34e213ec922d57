import {
  create,
  type DescField,
  type DescMessage,
  type DescMethod,
  getOption,
  type JsonValue,
  type Message,
} from "@bufbuild/protobuf";
import { type ReflectMessage, reflect } from "@bufbuild/protobuf/reflect";
import { type FieldMask, FieldMaskSchema } from "@bufbuild/protobuf/wkt";
import { http } from "../../../../gen-google/google/api/annotations_pb.js";
import { messageOf } from "../../../core/errors.js";
import { invalidRequest } from "../../../core/tasks/checks.js";
import { quote } from "../../../core/text.js";
import { decodeJsonRequest } from "../../codec.js";
import { readJson } from "../../json/read.js";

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
function resourceIn({ pattern }: Binding, path: string): string {
  const encoded = pattern.exec(path)?.[1] ?? "";
  try {
    return decodeURIComponent(encoded.replace(/%2f/gi, "%252F"));
  } catch {
    throw invalidRequest(`the path ${quote(path)} has a "%" that does not encode UTF-8`);
  }
}

/** Node's client sends this body for a message that has no fields besides those in the path. */
const EMPTY_STRING = Buffer.from('""');

/** Builds a method's request from the body, the query and the path. Where two of them give a field, the later wins. */
export function readRestRequest(binding: Binding, path: string, query: URLSearchParams, body: Uint8Array): Message {
  const schema = binding.method.input;
  const request = reflect(schema, readBodyField(binding, body));
  for (const [name, value] of query) setParameter(request, name, value);
  setText(request, binding.pathField.split("."), resourceIn(binding, path));
  return request.message;
}

function readBodyField({ method: { input }, bodyField }: Binding, body: Uint8Array): Message {
  if (bodyField === "" || body.length === 0 || EMPTY_STRING.equals(body)) return create(input);
  if (bodyField === "*") return decodeJsonRequest(input, body);
  const field = fieldNamed(input, bodyField) as DescField;
  return create(input, { [field.localName]: decodeJsonRequest(field.message as DescMessage, body) });
}

function setParameter(request: ReflectMessage, name: string, value: string): void {
  // Some clients send a mask as one list with commas, and some repeat the mask's own field.
  const field = fieldNamed(request.desc, name.replace(/(?<=[mM]ask)\.paths$/, ""));
  if (field?.fieldKind === "message" && field.message.typeName === FieldMaskSchema.typeName) {
    const mask = request.get(field);
    (mask.message as FieldMask).paths.push(...maskPaths(value));
    request.set(field, mask);
  } else if (field?.fieldKind === "scalar" || field?.fieldKind === "enum") {
    setJson(request, name, field.fieldKind === "enum" && /^\d+$/.test(value) ? Number(value) : value);
  } else {
    throw invalidRequest(`${request.desc.name} has no field for the query parameter ${quote(name)}`);
  }
}

/** gcloud writes the paths in camel case, and Node's client as they are in the protos. */
function maskPaths(list: string): string[] {
  return list === "" ? [] : list.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`).split(",");
}

function setJson({ desc, message }: ReflectMessage, name: string, value: JsonValue): void {
  try {
    readJson(desc, { [name]: value }, message);
  } catch (error) {
    throw invalidRequest(`the query is not valid: ${messageOf(error)}`);
  }
}

function setText(message: ReflectMessage, [name = "", ...rest]: readonly string[], text: string): void {
  const field = fieldNamed(message.desc, name) as DescField;
  if (field.fieldKind === "message") {
    const child = message.get(field);
    setText(child, rest, text);
    message.set(field, child);
  } else {
    message.set(field, text);
  }
}

function fieldNamed(schema: DescMessage, name: string): DescField | undefined {
  return schema.fields.find((field) => field.name === name || field.jsonName === name);
}
