import { Shared } from "./shared.js";

const TOKEN_KEY = "leasehold.token";

export interface Session {
  /** Absent on a server that asks for none. */
  readonly token?: string;
  /** Whether the server has turned the session away, so that the user must sign in. */
  readonly refused?: boolean;
}

/** The token outlives a reload but not the tab. It is no cookie, so no other site can have the browser send it. */
export const session = new Shared<Session>({ token: sessionStorage.getItem(TOKEN_KEY) ?? undefined });

export function signIn(token: string): void {
  sessionStorage.setItem(TOKEN_KEY, token);
  session.set({ token });
}

export function signOut(): void {
  sessionStorage.removeItem(TOKEN_KEY);
  session.set({ refused: true });
}

/** The server does not accept this token. A late answer about an earlier one changes nothing. */
export function refuse(token: string | undefined): void {
  if (token !== session.value.token) return;
  sessionStorage.removeItem(TOKEN_KEY);
  session.set({ token, refused: true });
}
