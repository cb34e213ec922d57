import { onTestFinished } from "vitest";
import { connect } from "../support/rpc.js";
import { startTestServer, type TestServer } from "../support/server.js";

export const PRINCIPALS = ["writer", "user", "other", "admin"].map((name) => ({
  email: `${name}@example.com`,
  token: `${name}-secret`,
  admin: name === "admin",
}));

export const without = (name: string) => PRINCIPALS.filter(({ email }) => email !== `${name}@example.com`);

const ACL = "acl: [writer_email: Writer@Example.com, user_email: USER@example.com]";

/** `jobs` and `hooks` have the writer and the user in their acl, `free` has no acl, and `attic` names nobody here. */
export const QUEUES = `queue:
- { name: attic, mode: pull, acl: [user_email: nobody@example.com] }
- { name: free, mode: pull }
- { name: hooks, rate: 0/s, ${ACL} }
- { name: jobs, mode: pull, ${ACL} }`;

export const startGuardedServer = () => startTestServer({ queues: QUEUES, principals: PRINCIPALS });

export function as(name: string, server: Pick<TestServer, "address">) {
  const connection = connect(server.address, { token: `${name}-secret` });
  onTestFinished(() => connection.close());
  return connection;
}
