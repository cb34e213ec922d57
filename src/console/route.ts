import { Shared } from "./shared.js";

/** Where the user is. It lives in the URL's fragment, so every view can be bookmarked and Back works. */
export interface Route {
  readonly view?: "cron";
  readonly queue?: string;
  readonly task?: string;
  /** Filters of a queue's tasks. */
  readonly state?: string;
  readonly tag?: string;
}

function current(): Route {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

export const route = new Shared(current());

addEventListener("hashchange", () => route.set(current()));

export function href(to: Route): string {
  return `#${new URLSearchParams(Object.entries(to).filter(([, value]) => value))}`;
}

export function go(to: Route): void {
  location.hash = href(to);
}
