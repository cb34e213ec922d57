import { PassThrough, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { run } from "../../src/cli/program.js";

export interface Surroundings {
  env?: Record<string, string>;
  input?: string | Buffer | Readable;
  /** Whether all three streams are a terminal. */
  isTTY?: boolean;
}

/** Runs commands in this process, against one server. Words are split at spaces unless they come as a list. */
export function commandLine(server: { address: string }) {
  return async (words: string | string[], { env, input = "", isTTY = false }: Surroundings = {}) => {
    const stdin = Object.assign(input instanceof Readable ? input : Readable.from([Buffer.from(input)]), { isTTY });
    const stdout = Object.assign(new PassThrough(), { isTTY });
    const stderr = Object.assign(new PassThrough(), { isTTY });
    const written = Promise.all([buffer(stdout), buffer(stderr)]);
    const terminal = { stdin, stdout, stderr, env: { LEASEHOLD_ADDRESS: server.address, ...env } };
    const status = await run(typeof words === "string" ? words.split(" ") : words, terminal);
    stdout.end();
    stderr.end();
    const [bytes, messages] = await written;
    return { status, bytes, stdout: String(bytes), stderr: String(messages), json: () => JSON.parse(String(bytes)) };
  };
}
