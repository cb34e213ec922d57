import type { JSX } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { call, hasCode, queues } from "../api.js";
import { signIn } from "../page-state.js";

const WRONG_TOKEN = "The server does not know this token.";
const REVOKED_TOKEN = "The server no longer accepts your token.";
/** A token must be printable ASCII, because other characters cannot be sent in a header. */
const TOKEN = /^[ -~]+$/;

export function SignIn({ wasRevoked }: { wasRevoked: boolean }): JSX.Element {
  const field = useRef<HTMLInputElement>(null);
  const [problem, setProblem] = useState(wasRevoked ? REVOKED_TOKEN : "");
  useLayoutEffect(() => {
    document.title = "Sign in · Leasehold";
    field.current?.focus();
  }, []);

  async function submit(event: Event): Promise<void> {
    event.preventDefault();
    const token = field.current?.value.trim() ?? "";
    if (!TOKEN.test(token)) return setProblem(WRONG_TOKEN);
    try {
      await call(queues.listQueues, {}, { token });
      signIn(token);
    } catch (error) {
      setProblem(hasCode(error, "unauthenticated") ? WRONG_TOKEN : (error as Error).message);
    }
  }

  return (
    <form class="panel sign-in" onSubmit={submit}>
      <h1>Sign in</h1>
      <label for="token">Token</label>
      <input id="token" ref={field} type="password" autocomplete="current-password" required />
      {problem && (
        <p class="callout bad" role="alert">
          {problem}
        </p>
      )}
      <button type="submit" class="solid">
        Sign in
      </button>
      <small>
        Whoever runs this server makes one with <code>leasehold token</code>. It is kept until you close this tab.
      </small>
    </form>
  );
}
