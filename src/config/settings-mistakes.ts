import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { digestOf, type Principal } from "../core/queues/principal.js";
import { kindsOf, withoutBlankSettings, wrongKindMessage } from "./file-kinds.js";
import { PRINCIPAL_KEYS, PRINCIPALS_KEY } from "./principals.js";
import { SETTINGS, type Setting } from "./setting-table.js";
import type { Fields } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import { isXml } from "./syntax/read-tree.js";
import { type Scalar, START, type Tree } from "./syntax/tree.js";
import { yamlTree } from "./syntax/yaml-tree.js";

/** Matches what `leasehold token` prints, which is either a token or its digest. */
const PRINTED_TOKEN = /^[0-9a-f]{64}$/i;
const PASSWORD = /:\/\/.*@|password\s*=/is;
const DATABASE_URL = /^postgres(?:ql)?:/i;

/** Parses a settings file, and throws if it is another kind of file. No message about the file will quote a secret. */
export function readSettingsTree(text: string, findings: Findings): Tree {
  findings.mayHoldSecrets = true;
  if (isXml(text)) findings.fatal(START, "this is XML, but a settings file is YAML");
  const root = yamlTree(text, findings);
  const kinds = kindsOf(withoutBlankSettings(root));
  // app.yaml shares the key `service` with a settings file.
  const [kind] = kinds.includes("settings") ? kinds.filter((each) => each === "app.yaml") : kinds;
  if (kind !== undefined) findings.fatal(root.at, wrongKindMessage(kind, "settings"));
  for (const { key, at } of root.kind === "mapping" ? root.entries : []) {
    if (PRINCIPAL_KEYS.some((known) => known === key)) {
      findings.error(at, `${key} belongs to an entry of principals; check the indentation of this line`);
    }
  }
  return root;
}

/**
 * Reports a key that is meant to keep callers out but has no value, as when its lines are commented out or a template's
 * variable is empty. Taking it as not given would open the server.
 */
export function reportEmptyGuards(fields: Fields<string>, findings: Findings): void {
  for (const key of [PRINCIPALS_KEY, SETTINGS.tlsCert.key, SETTINGS.tlsKey.key, SETTINGS.tlsClientCa.key]) {
    const given = fields.entry(key);
    const empty = given?.value.kind === "list" && given.value.items.length === 0 ? given : fields.blankEntry(key);
    if (empty) findings.error(empty.at, `${key} is empty; give it a value, or remove the key to run without it`);
  }
}

/**
 * Reports a secret in a setting that takes a path or a host. Any text is valid there, so the server would otherwise
 * use the secret as a name, and show it in the error that follows. Relative paths start from `directory`.
 */
export function reportMisplacedSecrets(
  root: Tree,
  principals: readonly Principal[],
  directory: string,
  findings: Findings,
): void {
  const freeText = Object.values<Setting>(SETTINGS).filter(({ locate, type }) => locate || type === SETTINGS.host.type);
  for (const { key: written, value } of root.kind === "mapping" ? root.entries : []) {
    const key = written.toLowerCase();
    if (value.kind !== "scalar" || !freeText.some((setting) => setting.key === key)) continue;
    const problem = problemWith(key, value, principals, directory);
    if (problem !== undefined) findings.error(value.at, `${key} ${problem}`);
  }
}

function problemWith(
  key: string,
  { text, spansLines }: Scalar,
  principals: readonly Principal[],
  directory: string,
): string | undefined {
  if (text.includes("-----BEGIN")) return "must be the path of a PEM file, not its content";
  if (spansLines && !spacesAreInExistingPath(text, directory)) {
    return "continues on the next line; check the indentation and the quotes";
  }
  const isToken = (word: string): boolean =>
    PRINTED_TOKEN.test(word) || principals.some(({ tokenDigest }) => tokenDigest.equals(digestOf(word)));
  if (text.split(/\s+|LEASEHOLD_TOKEN=/).some(isToken)) return "holds a token; only its digest belongs in principals";
  const mayHavePassword = key === SETTINGS.store.key && DATABASE_URL.test(text);
  if (PASSWORD.test(text) && !mayHavePassword) return "holds a password; only a postgres:// URL in store may have one";
  return undefined;
}

/** A program that writes YAML may wrap a long path at a space. Such a path differs from a mistake in that it exists. */
function spacesAreInExistingPath(text: string, directory: string): boolean {
  const [throughLastSpace] = /^.*\s[^/\\]*/s.exec(text.trim()) ?? [];
  return throughLastSpace === undefined || existsSync(resolve(directory, throughLastSpace));
}
