import { isIPv4 } from "node:net";
import type { DispatchRule } from "../core/push/dispatch-rules.js";
import { parseTarget } from "../core/push/target.js";
import { Fields } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import { fileParser } from "./syntax/read-tree.js";
import type { Tree } from "./syntax/tree.js";
import type { ValueType } from "./syntax/values.js";

const APP_ENGINE_RULES = 20;
const APP_ENGINE_URL_LENGTH = 100;

const pattern: ValueType<Pick<DispatchRule, "host" | "path">> = {
  rule: "a host and a path, with * only at the start or the end, such as */tasks/* or example.com/mail",
  respell: (text) => text.trim().replace(/^[^/]+/, (host) => host.toLowerCase()),
  parse(text: string): Pick<DispatchRule, "host" | "path"> | undefined {
    const [, host, path] = /^(\*?[a-z\d.-]*)(\/[^\s\p{Cc}*]*\*?)$/u.exec(text) ?? [];
    return host && path ? { host, path } : undefined;
  },
};

const serviceName: ValueType<string> = {
  rule: "a service's name: letters, digits and hyphens, with no version",
  respell: (text) => text.trim().toLowerCase(),
  parse: (text) => (parseTarget(text) === text && !text.includes(".") ? text : undefined),
};

export const readDispatchFile = fileParser({
  kind: "dispatch",
  keys: ["dispatch"],
  whenEmpty: "no dispatch rule applies",
  read(file, findings): { rules: readonly DispatchRule[] } {
    const items = file.list("dispatch");
    const excess = items[APP_ENGINE_RULES];
    if (excess) findings.beyondAppEngine(excess.at, `App Engine allows ${APP_ENGINE_RULES} dispatch rules`);
    return { rules: items.flatMap((item) => readRule(item, findings) ?? []) };
  },
});

function readRule(tree: Tree, findings: Findings): DispatchRule | undefined {
  const rule = new Fields(tree, "a dispatch rule", ["url", "service", "module"], findings);
  const url = rule.required("url", pattern);
  const module = rule.entry("module");
  if (module && rule.entry("service")) findings.error(module.at, "module is the older name of service; give only one");
  const service = rule.required(module ? "module" : "service", serviceName);
  if (url === undefined) return undefined;

  const at = rule.positionOf("url");
  if (/[?#]/.test(url.path)) findings.warn(at, "this rule matches nothing: only the path is compared, not the query");
  if (url.host.length + url.path.length > APP_ENGINE_URL_LENGTH) {
    findings.beyondAppEngine(at, `App Engine allows ${APP_ENGINE_URL_LENGTH} characters in a url`);
  }
  if (!isAppEngineHost(url.host)) {
    findings.beyondAppEngine(at, "App Engine wants a host name here: no IP address, empty part or stray hyphen");
  }
  return service === undefined ? undefined : { ...url, service };
}

function isAppEngineHost(host: string): boolean {
  // A leading `*` stands for the start of a name, so a letter can take its place.
  const labels = host.replace("*", "x").split(".");
  return !isIPv4(host) && labels.every((label) => /^[^-](?:.*[^-])?$/.test(label));
}
