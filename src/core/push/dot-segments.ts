/** Matches a "." or ".." segment as the URL standard defines it: its dots may be percent-encoded. */
const DOT_SEGMENT = /\/(?:\.|%2e){1,2}(?:\/|$)/i;

/**
 * Matches, in a decoded path, what some web server reads as a ".." segment. Windows takes a backslash for a slash and
 * ignores trailing spaces, Java's servers ignore what follows a ";", and a server that is passed the decoded path ends
 * it at "?", "#" or NUL.
 */
const DECODED_PARENT_SEGMENT = /[/\\]\.\. *(?:[/\\;?#\0]|$)/;

/** A load balancer, a proxy and the app's own server may each decode the path once. */
const DECODINGS = 3;

export const DOT_SEGMENT_RULE = 'must not have a "." or ".." segment';

/**
 * Tells whether the path of a URL has a dot segment, which could lead out of a service's path prefix or an allowed
 * prefix. A "." that appears only after decoding, as in "/files/.%2Fa.txt", leads nowhere and does not count.
 */
export function hasDotSegment(url: string): boolean {
  const [path = ""] = url.split("?", 1);
  return DOT_SEGMENT.test(path) || DECODED_PARENT_SEGMENT.test(decodedPath(path));
}

/** Returns a path as it is once everything on the way to the app has decoded it. */
export function decodedPath(given: string): string {
  let path = given;
  for (let round = 0; round < DECODINGS && path.includes("%"); round++) path = decodeAscii(path);
  return path;
}

/**
 * Decodes "%2e", and the form "%u002e" that IIS and Jetty accept. Unlike `decodeURIComponent`, it leaves a malformed
 * escape as it is. Tabs and line breaks are removed, as the URL standard's parser removes them.
 */
function decodeAscii(path: string): string {
  return path
    .replace(/%(?:u00)?([0-7][0-9a-f])/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
    .replace(/[\t\n\r]/g, "");
}
