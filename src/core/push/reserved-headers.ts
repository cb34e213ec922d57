/** Each entry is a pattern for a whole name, in the form that `foldHeaderName` returns. */
const RESERVED_NAMES = [
  // A handler trusts these headers to come from the server.
  "x-appengine-.*",
  "x-cloudtasks-.*",
  "x-leasehold-(?:authorization|tag|kept|workflow|workflow-key)",
  // App Engine's runtimes let a request with such a header into the pages that only administrators may see.
  "x-google-.*-skipadmincheck",
  // CGI passes this header on as the variable HTTP_PROXY, which redirects the handler's own requests.
  "proxy",
  // These headers frame the request or steer the connection.
  "host|content-length|transfer-encoding|connection|keep-alive|upgrade|expect|te|trailer|proxy-connection",
];

const RESERVED_NAME = new RegExp(`^(?:${RESERVED_NAMES.join("|")})$`);

/**
 * Returns one spelling for all the header names that a web server may treat as the same. CGI, WSGI and their relatives
 * turn a name into a variable such as HTTP_X_APPENGINE_CRON, and some put "_" in place of every punctuation mark.
 */
export function foldHeaderName(name: string): string {
  return name.toLowerCase().replace(/[^a-z0-9-]/g, "-");
}

export function isReservedHeader(name: string): boolean {
  return RESERVED_NAME.test(foldHeaderName(name));
}

/** Returns the headers that a task may set. */
export function withoutReservedHeaders(headers: Readonly<Record<string, string>>): Readonly<Record<string, string>> {
  // Copying a large object is slow, and few tasks have such a header.
  if (!Object.keys(headers).some(isReservedHeader)) return headers;
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !isReservedHeader(name)));
}
