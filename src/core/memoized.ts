/**
 * Returns a function that remembers the results of a pure one. When it holds `limit` results it forgets them all, which
 * costs less than tracking their use. The arguments are joined with spaces to make the key.
 */
export function memoized<Args extends (string | number)[], T>(
  limit: number,
  compute: (...args: Args) => T,
): (...args: Args) => T {
  const results = new Map<string, T>();
  return (...args) => {
    const key = args.join(" ");
    const known = results.get(key);
    if (known !== undefined) return known;
    if (results.size >= limit) results.clear();
    const result = compute(...args);
    results.set(key, result);
    return result;
  };
}
