import { create, type DescMessage, type MessageInitShape, type MessageShape } from "@bufbuild/protobuf";
import { type ReflectMessage, reflect } from "@bufbuild/protobuf/reflect";
import type { FieldMask } from "@bufbuild/protobuf/wkt";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";

/** A field mask: the fields of a message that a request selects. An empty mask selects every field. */
export class Mask<Schema extends DescMessage = DescMessage> {
  readonly #schema: Schema;
  readonly #paths: ReadonlySet<string>;

  constructor(field: string, schema: Schema, mask?: FieldMask) {
    this.#schema = schema;
    this.#paths = new Set(mask?.paths);
    for (const path of this.#paths) {
      if (!hasField(schema, path.split("."))) {
        throw invalidRequest(`${field} has ${quote(path)}, which is no field of ${schema.name}`);
      }
    }
  }

  get isEmpty(): boolean {
    return this.#paths.size === 0;
  }

  /** Whether the mask lists exactly this path. */
  names(path: string): boolean {
    return this.#paths.has(path);
  }

  /** Whether the mask selects the whole field. */
  covers(path: string): boolean {
    return this.isEmpty || [...this.#paths].some((picked) => `${path}.`.startsWith(`${picked}.`));
  }

  /** Whether the mask selects the field or any part of it. */
  touches(path: string): boolean {
    return this.covers(path) || [...this.#paths].some((picked) => picked.startsWith(`${path}.`));
  }

  /** Returns the message with only the selected fields. */
  select(init: MessageInitShape<Schema>): MessageShape<Schema> {
    const message = create(this.#schema, init);
    this.#prune(reflect(this.#schema, message), "");
    return message;
  }

  /** Copies the selected parts of the message at `path`. A selected field that `from` lacks is cleared in `to`. */
  copy<Part extends DescMessage>(path: string, schema: Part, from: MessageShape<Part>, to: MessageShape<Part>): void {
    this.#copy(reflect(schema, from), reflect(schema, to), `${path}.`);
  }

  #copy(from: ReflectMessage, to: ReflectMessage, prefix: string): void {
    for (const field of from.fields) {
      const path = prefix + field.name;
      if (!this.touches(path) || !(from.isSet(field) || to.isSet(field))) continue;
      if (field.fieldKind === "message" && !this.covers(path)) {
        const part = to.get(field);
        this.#copy(from.get(field), part, `${path}.`);
        to.set(field, part);
      } else if (from.isSet(field)) {
        to.set(field, from.get(field));
      } else {
        to.clear(field);
      }
    }
  }

  #prune(message: ReflectMessage, prefix: string): void {
    for (const field of message.fields) {
      const path = prefix + field.name;
      if (!this.touches(path)) message.clear(field);
      else if (field.fieldKind === "message" && !this.covers(path)) this.#prune(message.get(field), `${path}.`);
    }
  }
}

/** Whether the path names a field. A Timestamp or Duration counts as one value, so a path cannot go inside it. */
function hasField(schema: DescMessage, [first, ...rest]: readonly string[]): boolean {
  const field = schema.fields.find(({ name }) => name === first);
  if (field === undefined || schema.typeName.startsWith("google.protobuf.")) return false;
  return rest.length === 0 || (field.fieldKind === "message" && hasField(field.message, rest));
}

/** One field in a request: its path in this API version, and its value. That is `undefined` if its parent is unset. */
export type Field<Value> = readonly [path: string, value: Value | undefined];

/**
 * Returns a number after checking its range. It returns `undefined` if the setting stays as it is: when the mask does
 * not select the field, or when the request repeats the `current` value. So a program that reads a queue and writes it
 * back changes nothing, even if a queue file has set a value that a request cannot, such as a rate of 0.
 */
export function givenNumber(
  [path, given]: Field<number>,
  mask: Mask,
  [min, max]: readonly [min: number, max: number],
  current?: number,
): number | undefined {
  if (!mask.covers(path) || (given !== undefined && given === current)) return undefined;
  const value = given ?? 0;
  if (!(value >= min && value <= max)) throw invalidRequest(`${path} is ${value}; it must be ${min} to ${max}`);
  return value;
}
