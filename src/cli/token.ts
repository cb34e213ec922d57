import { randomBytes } from "node:crypto";
import type { Command } from "commander";
import { UsageError } from "../core/errors.js";
import { digestOf, isEmail } from "../core/queues/principal.js";
import { quote } from "../core/text.js";
import { type CommandOutput, print, type Terminal } from "./terminal.js";

const TOKEN_BYTES = 32;

export function addTokenCommand(program: Command, terminal: Terminal): void {
  program
    .command("token")
    .description("make a token, and print its entry for leasehold.yaml")
    .argument("<EMAIL>", "whose token it is, as a queue's acl names them")
    .option("--admin", "let the token do everything")
    .option("--json", "print JSON, for scripts")
    .action((email: string, { admin = false, json }: { admin?: boolean; json?: boolean }) =>
      print(terminal, newToken(email, admin), json),
    );
}

function newToken(email: string, admin: boolean): CommandOutput {
  if (!isEmail(email)) throw new UsageError(`${quote(email)} is not an e-mail address`);
  const token = randomBytes(TOKEN_BYTES).toString("hex");
  const hash = digestOf(token).toString("hex");
  return {
    json: { token, principal: { email, token_sha256: hash, admin } },
    lines: [
      `LEASEHOLD_TOKEN=${token}`,
      "",
      "principals:",
      `  - { email: ${JSON.stringify(email)}, token_sha256: "${hash}", admin: ${admin} }`,
    ],
    notes: [
      "",
      "The token is stored nowhere: keep it now. Add the entry to leasehold.yaml, and send SIGHUP to any running server.",
    ],
  };
}
