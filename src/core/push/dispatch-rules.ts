import { hostnameOf } from "./target.js";

/** One rule of a dispatch file. */
export interface DispatchRule {
  /** The host pattern, in lower case. A leading `*` matches any text. */
  readonly host: string;
  /** The path pattern, which starts with `/`. A trailing `*` matches any text. */
  readonly path: string;
  readonly service: string;
}

export const ANY_HOST = "*";
const ANY_PATH = "/*";

/** A server's dispatch rules, and the app's host name, from which a target's host name is built for matching. */
export interface Dispatch {
  readonly rules: readonly DispatchRule[];
  readonly appHostname: string | undefined;
}

/** Returns the service of the first rule that matches a request, or the request's own target if no rule matches. */
export function dispatchedTarget(dispatch: Dispatch, target: string, url: string): string {
  if (dispatch.rules.length === 0) return target;
  const [path = ""] = url.split("?", 1);
  return rulesFor(dispatch, target).find((rule) => matchesPath(rule, path))?.service ?? target;
}

/**
 * Returns every target that requests for `target` can be sent to, whatever their URLs. The last one in the list
 * receives the requests that no earlier rule matches.
 */
export function possibleTargets(dispatch: Dispatch, target: string): string[] {
  const rules = rulesFor(dispatch, target);
  const services = rules.map(({ service }) => service);
  const catchAll = rules.findIndex(({ path }) => path === ANY_PATH);
  return catchAll === -1 ? [...services, target] : services.slice(0, catchAll + 1);
}

function rulesFor({ rules, appHostname }: Dispatch, target: string): readonly DispatchRule[] {
  const namesVersion = target.includes(".");
  if (namesVersion) return [];
  if (appHostname === undefined) return rules.filter(({ host }) => host === ANY_HOST);
  const hostname = hostnameOf(target, appHostname);
  const spellings = [hostname, hostname.replace(`-dot-${appHostname}`, `.${appHostname}`)];
  const fits = (host: string, name: string): boolean =>
    host.startsWith("*") ? name.endsWith(host.slice(1)) : name === host;
  return rules.filter(({ host }) => spellings.some((name) => fits(host, name)));
}

function matchesPath({ path: pattern }: DispatchRule, path: string): boolean {
  return pattern.endsWith("*") ? path.startsWith(pattern.slice(0, -1)) : path === pattern;
}
