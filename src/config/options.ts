import { inspect } from "node:util";
import { UsageError } from "../core/errors.js";
import type { Principal } from "../core/queues/principal.js";
import { quote } from "../core/text.js";
import { addPrincipal, PRINCIPALS_KEY, type PrincipalOption } from "./principals.js";
import { CONFIG_SETTING, SETTINGS, type Setting, type Settings } from "./setting-table.js";
import { resolveSettings } from "./settings.js";
import { badValueMessage, interpret } from "./syntax/values.js";

type Table = typeof SETTINGS;

type CamelCase<Key> = Key extends `${infer Head}_${infer Tail}` ? `${Head}${Capitalize<CamelCase<Tail>>}` : Key;

type OptionName<S extends Setting> = S extends { repeatable: true } ? `${CamelCase<S["key"]>}s` : CamelCase<S["key"]>;

type OptionValue<T> = T extends readonly (readonly [string, infer Value])[]
  ? Readonly<Record<string, OptionValue<Value>>>
  : T extends readonly (infer Item)[]
    ? readonly OptionValue<Item>[]
    : T extends number | URL
      ? T | string
      : T;

/**
 * The server's options. Their names are the keys of leasehold.yaml in camel case, and their values are written as in
 * that file, for example `taskTombstone: "2d"`.
 */
export type ServerOptions = {
  readonly [Name in keyof Table as OptionName<Table[Name]>]?: OptionValue<Settings[Name]>;
} & {
  /** The path of a leasehold.yaml, for the settings that are not given here. */
  readonly config?: string;
  readonly principals?: readonly PrincipalOption[];
};

function optionOf({ key, repeatable }: Setting): string {
  return key.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase()) + (repeatable ? "s" : "");
}

/** Takes each setting from the first source that has it: the options, the file that `config` names, the default. */
export async function settingsOf(options: ServerOptions): Promise<Settings> {
  const given: Readonly<Record<string, unknown>> = options;
  const known = [...Object.values<Setting>(SETTINGS), CONFIG_SETTING].map(optionOf).concat(PRINCIPALS_KEY);
  const unknown = Object.keys(given).find((name) => !known.includes(name));
  if (unknown !== undefined) throw new UsageError(`there is no option ${quote(unknown)}; use ${known.join(", ")}`);

  const config = options.config === undefined ? undefined : parse(CONFIG_SETTING, options.config);
  const chosen = new Map<Setting, unknown[]>();
  for (const setting of Object.values<Setting>(SETTINGS)) {
    const value = given[optionOf(setting)];
    if (value === undefined) continue;
    const items = setting.repeatable ? itemsOf(value) : [value];
    chosen.set(
      setting,
      items.map((item) => parse(setting, item)),
    );
  }
  return resolveSettings(chosen.get.bind(chosen), () => config, principalsOf(options.principals));
}

function principalsOf(entries: readonly PrincipalOption[] = []): Principal[] {
  if (!Array.isArray(entries)) throw new UsageError("principals must be an array");
  const principals: Principal[] = [];
  for (const [index, entry] of entries.entries()) {
    const problem = addPrincipal(principals, { ...entry });
    if (problem !== undefined) throw new UsageError(`principals[${index}]: ${problem}`);
  }
  return principals;
}

/** Returns the items of a repeatable option. As in leasehold.yaml, the mapping `{ a: b }` means the item `a=b`. */
function itemsOf(value: unknown): readonly unknown[] {
  if (typeof value !== "object" || value === null || Symbol.iterator in value) return [value].flat();
  return Object.entries(value).map(([key, item]) => `${key}=${item}`);
}

function parse<T>(setting: Setting<T>, given: unknown): T {
  const isUrl = Object.prototype.toString.call(given) === "[object URL]";
  const isScalar = isUrl || ["string", "number", "boolean"].includes(typeof given);
  const text = isScalar ? String(given) : inspect(given, { depth: -1 });
  const value = isScalar ? interpret(setting.type, text.trim()).value : undefined;
  if (value === undefined) throw new UsageError(badValueMessage(optionOf(setting), setting.type, text));
  return value;
}
