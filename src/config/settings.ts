import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { UsageError } from "../core/errors.js";
import type { Principal } from "../core/queues/principal.js";
import { loadFile } from "./load-file.js";
import { PRINCIPALS_KEY, readPrincipals } from "./principals.js";
import { CONFIG_SETTING, flagOf, SETTINGS, type Setting, type Settings, variableOf } from "./setting-table.js";
import { readSettingsTree, reportEmptyGuards, reportMisplacedSecrets } from "./settings-mistakes.js";
import { Fields, readValue } from "./syntax/fields.js";
import { Findings } from "./syntax/findings.js";
import { decode, reportUndecodable } from "./syntax/source.js";
import type { Entry, Tree } from "./syntax/tree.js";
import { badValueMessage, interpret } from "./syntax/values.js";

const DEFAULT_CONFIG_FILE = "leasehold.yaml";

/**
 * Kubernetes and Docker's links set `NAME_PORT` to such an address for each service that a container can reach. A
 * service named `leasehold` or `leasehold-http` thus sets a variable of Leasehold's, with no wish to change a setting.
 */
const SERVICE_LINK = /^(?:tcp|udp|sctp):\/\/\S+:\d+$/;

interface Invocation {
  /** Each flag's arguments in the order given, by the setting's key. */
  readonly flags: Readonly<Record<string, readonly string[] | undefined>>;
  readonly environment: Readonly<Record<string, string | undefined>>;
}

export interface SettingsFile {
  readonly values: ReadonlyMap<Setting, unknown[]>;
  readonly principals: Principal[];
  readonly warnings: readonly string[];
}

/**
 * Takes each setting from the first source that has it: its flag, its environment variable, leasehold.yaml, its
 * default.
 */
export async function loadSettings(invocation: Invocation): Promise<Settings> {
  const named = valuesInInvocation(CONFIG_SETTING, invocation)?.at(-1);
  const file = (): string | undefined => named ?? (existsSync(DEFAULT_CONFIG_FILE) ? DEFAULT_CONFIG_FILE : undefined);
  return resolveSettings((setting) => valuesInInvocation(setting, invocation), file);
}

/** Takes each setting from the first source that has it: `given`, the settings file if there is one, its default. */
export async function resolveSettings(
  given: (setting: Setting) => unknown[] | undefined,
  findFile: () => string | undefined,
  givenPrincipals: readonly Principal[] = [],
): Promise<Settings> {
  const file = findFile();
  const inFile = file === undefined ? undefined : readSettingsFile(await loadFile(file), file);
  const entries = Object.entries<Setting>(SETTINGS).map(([name, setting]) => {
    const values = given(setting) ?? inFile?.values.get(setting) ?? [];
    return [name, setting.repeatable ? values : (values.at(-1) ?? setting.default)];
  });
  // An empty list does not replace the file's principals, because that would let anyone in.
  const principals = givenPrincipals.length > 0 ? givenPrincipals : (inFile?.principals ?? []);
  const readAgain = (): Promise<Settings> => resolveSettings(given, findFile, givenPrincipals);
  return { ...Object.fromEntries(entries), principals, readAgain } as Settings;
}

function valuesInInvocation<T>(setting: Setting<T>, { flags, environment }: Invocation): T[] | undefined {
  const parse = (source: string, text: string): T => {
    const { value } = interpret(setting.type, text.trim());
    if (value === undefined) throw new UsageError(badValueMessage(source, setting.type, text));
    return value;
  };
  const flagged = flags[setting.key];
  if (flagged) return flagged.map((text) => parse(flagOf(setting), text));

  const texts = textsInVariable(setting, environment);
  return texts.length === 0 ? undefined : texts.map((text) => parse(variableOf(setting), text));
}

/** Returns the values that a setting's variable holds. There are none if it counts as unset. */
function textsInVariable(setting: Setting, environment: Invocation["environment"]): string[] {
  const name = variableOf(setting);
  // A value that comes from a file, as a Kubernetes Secret's does, often ends in a line break.
  const text = (environment[name] ?? "").trim();
  if (text === "" || (name.endsWith("_PORT") && SERVICE_LINK.test(text))) return [];
  return setting.repeatable ? text.split(/[\s,]+/).filter(Boolean) : [text];
}

export function readSettingsFile(content: Uint8Array, file: string, { isCheck = false } = {}): SettingsFile {
  const findings = new Findings(file);
  const settings = Object.values<Setting>(SETTINGS);
  const keys = [...settings.map(({ key }) => key), PRINCIPALS_KEY];
  const root = readSettingsTree(decode(content, findings), findings);
  reportUndecodable(root, findings);
  const fields = new Fields(root, "the file", keys, findings);

  const valuesOf = (setting: Setting): unknown[] => {
    const given = fields.entry(setting.key)?.value;
    if (!given) return [];
    return (setting.repeatable ? itemsOf(given) : [given])
      .map((tree) => readValue(tree, setting.key, setting.type, findings))
      .filter((value) => value !== undefined)
      .map((value) => setting.locate?.(value, dirname(file)) ?? value);
  };
  const values = new Map(settings.map((setting) => [setting, valuesOf(setting)]));
  const principals = readPrincipals(fields.entry(PRINCIPALS_KEY)?.value, findings, isCheck);
  reportEmptyGuards(fields, findings);
  reportMisplacedSecrets(root, principals, dirname(file), findings);
  findings.throwIfErrors();
  return { values, principals, warnings: findings.warnings() };
}

/**
 * Returns the items of a repeatable setting, which may be written as one value, a list or a mapping. In a mapping, `a:
 * b` means the item `a=b`.
 */
function itemsOf(tree: Tree): readonly Tree[] {
  if (tree.kind === "mapping") return tree.entries.map(joined);
  return tree.kind === "list" ? tree.items : [tree];
}

function joined({ key, at, value }: Entry): Tree {
  return value.kind === "scalar" ? { ...value, at, text: `${key}=${value.text}` } : value;
}
