import { Socket } from "node:net";
import { LIMITS } from "../../core/limits.js";

/** With the line that goes before it, this much of stderr fits in the 4 KiB that the server keeps of an error. */
const STDERR_END_BYTES = 3072;

/** A line that is longer than this is logged in parts. */
const LONGEST_LINE = 8192;

/** Reads what a command writes, in bounded memory however much that is. */
export class Output {
  /** Resolves when no process holds either pipe any longer, or `close` has been called. */
  readonly closed: Promise<unknown>;
  stdoutBytes = 0;
  readonly #streams: readonly Socket[];
  readonly #stdout: Buffer[] = [];
  #stderrEnd = "";

  constructor(stdoutDescriptor: number, stderrDescriptor: number, onStderr: (lines: string[]) => void) {
    const reader = (fd: number): Socket => new Socket({ fd, readable: true, writable: false });
    const stdout = reader(stdoutDescriptor).on("data", (chunk) => {
      this.stdoutBytes += chunk.length;
      if (this.stdoutBytes <= LIMITS.resultBytes) this.#stdout.push(chunk);
    });
    let openLine = "";
    const stderr = reader(stderrDescriptor)
      .setEncoding("utf8")
      .on("data", (text: string) => {
        this.#stderrEnd = (this.#stderrEnd + text).slice(-STDERR_END_BYTES);
        const lines = (openLine + text).split(/\r?\n/);
        openLine = (lines.at(-1) as string).length > LONGEST_LINE ? "" : (lines.pop() as string);
        if (lines.length > 0) onStderr(lines);
      })
      .on("close", () => openLine !== "" && onStderr([openLine]));
    this.#streams = [stdout, stderr];
    this.closed = Promise.all(this.#streams.map((stream) => new Promise((resolve) => stream.on("close", resolve))));
  }

  /** It is whole only if `stdoutBytes` is within the limit of a result. */
  get stdout(): Buffer {
    return Buffer.concat(this.#stdout);
  }

  get stderrEnd(): string {
    // The server would replace a NUL too, and the longer text would then lose its end.
    return Buffer.from(this.#stderrEnd.replaceAll("\0", "\ufffd")).subarray(-STDERR_END_BYTES).toString();
  }

  close(): void {
    for (const stream of this.#streams) stream.destroy();
  }
}
