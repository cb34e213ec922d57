const DNS_LABEL = /^[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?$/;

export const DEFAULT_TARGET = "default";
export const TARGET_RULE = "service, version.service or instance.version.service, each part a DNS label";

/** Returns a target in its canonical form (lower case, with dots), or `undefined` if the text is not a target. */
export function parseTarget(text: string): string | undefined {
  const labels = text.toLowerCase().split(/\.|-dot-/, 4);
  return labels.length <= 3 && labels.every((label) => DNS_LABEL.test(label)) ? labels.join(".") : undefined;
}

/** Returns the service of a target, without its version and its instance. */
export function serviceOf(target: string): string {
  return target.slice(target.lastIndexOf(".") + 1);
}

/** Returns a target's host name, which is built from the app's host name. */
export function hostnameOf(target: string, appHostname: string): string {
  return target === DEFAULT_TARGET ? appHostname : `${target.replaceAll(".", "-dot-")}-dot-${appHostname}`;
}

/** Returns the target that a `Host` header names, after removing the port and a trailing app domain. */
export function targetOfHost(host: string, appHostname: string | undefined): string | undefined {
  const name = host.toLowerCase();
  if (appHostname === undefined) return parseTarget(name);
  return parseTarget(partBeforeDomain(name, appHostname) ?? name);
}

/** Returns whether a `Host` header names the app domain, or a host under it. */
export function isInAppDomain(host: string, appHostname: string | undefined): boolean {
  return appHostname !== undefined && partBeforeDomain(host.toLowerCase(), appHostname) !== undefined;
}

/** Returns the default target for the app domain itself, and `undefined` for a host outside it. */
export function partBeforeDomain(host: string, appHostname: string): string | undefined {
  const hostname = host.replace(/:\d+$/, "");
  if (hostname === appHostname) return DEFAULT_TARGET;
  const suffix = [`-dot-${appHostname}`, `.${appHostname}`].find((ending) => hostname.endsWith(ending));
  return suffix === undefined ? undefined : hostname.slice(0, -suffix.length);
}

/** The addresses that the operator has configured for targets. */
export interface Addresses {
  /**
   * The base URL of each target, keyed in the form that `parseTarget` returns. Each URL is http or https, and may have
   * a path prefix.
   */
  readonly services: ReadonlyMap<string, URL>;
  readonly appDomain: URL | undefined;
  /** The HTTP proxy through which requests leave this machine. Its URL may hold a password. */
  readonly proxy?: URL;
}
