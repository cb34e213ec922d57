// This file holds the state that outlives a view: the route and the session.
import { useLayoutEffect, useState } from "preact/hooks";

const TOKEN_KEY = "leasehold.token";

/** Holds a value outside any component. Components subscribe to it with `useShared`. */
export class Shared<T> {
  readonly #listeners = new Set<(value: T) => void>();
  #value: T;

  constructor(value: T) {
    this.#value = value;
  }

  get value(): T {
    return this.#value;
  }

  set(value: T): void {
    this.#value = value;
    for (const listener of this.#listeners) listener(value);
  }

  /** Adds a listener, and returns a function that removes it. */
  listen(listener: (value: T) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}

export function useShared<T>(shared: Shared<T>): T {
  const [, setSeen] = useState(shared.value);
  useLayoutEffect(() => shared.listen(setSeen), [shared]);
  return shared.value;
}

/** Identifies the current view. It is kept in the URL's fragment, so that bookmarks and the Back button work. */
export interface Route {
  readonly view?: "cron" | "workflows";
  readonly workflow?: string;
  readonly queue?: string;
  readonly task?: string;
  /** `state` filters a list of tasks or workflows, and `tag` the list of a queue's tasks. */
  readonly state?: string;
  readonly tag?: string;
  /** Narrows the list of schedules to a queue, or to `queue/name`. */
  readonly find?: string;
}

function currentRoute(): Route {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

export const route = new Shared(currentRoute());

addEventListener("hashchange", () => route.set(currentRoute()));

export function href(to: Route): string {
  return `#${new URLSearchParams(Object.entries(to).filter(([, value]) => value))}`;
}

export function go(to: Route): void {
  location.hash = href(to);
}

export interface Session {
  /** The user's token. It is absent if the server does not require one. */
  readonly token?: string;
  /** Whether the user must sign in, because the server refused the session or the user signed out. */
  readonly refused?: boolean;
}

/**
 * The current session. The token is kept in session storage, so it survives a reload but not closing the tab. It is not
 * a cookie, so another site cannot make the browser send it.
 */
export const session = new Shared<Session>({ token: sessionStorage.getItem(TOKEN_KEY) ?? undefined });

export function signIn(token: string): void {
  sessionStorage.setItem(TOKEN_KEY, token);
  session.set({ token });
}

export function signOut(): void {
  sessionStorage.removeItem(TOKEN_KEY);
  session.set({ refused: true });
}

/** Records that the server refused `token`. A late response about an earlier token is ignored. */
export function markRefused(token: string | undefined): void {
  if (token !== session.value.token) return;
  sessionStorage.removeItem(TOKEN_KEY);
  session.set({ token, refused: true });
}
