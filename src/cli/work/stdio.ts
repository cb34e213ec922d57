import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { closeSync, constants, mkdtempSync, openSync, rmSync, unlinkSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

// Makes a command's standard streams. What Node calls a pipe is a socket, and Linux does not let a program open a
// socket as /dev/stdin, /dev/stdout or /dev/stderr, which scripts often do. So these are a file and real pipes.

export interface Pipe {
  readonly readEnd: number;
  readonly writeEnd: number;
}

/** Only a program can make a pipe for Node, so one run of it makes many. */
const PIPES_AT_ONCE = 32;

const sparePipes: Pipe[] = [];

export function takePipe(): Pipe {
  if (sparePipes.length === 0) makePipes();
  return sparePipes.pop() as Pipe;
}

export function makePipes(): void {
  const folder = mkdtempSync(join(tmpdir(), "leasehold-work-"));
  try {
    const paths = Array.from({ length: PIPES_AT_ONCE }, (_, index) => join(folder, String(index)));
    execFileSync("mkfifo", paths, { env: { PATH: `${process.env.PATH}:/usr/bin:/bin` }, stdio: "pipe" });
    for (const path of paths) {
      const readEnd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
      try {
        sparePipes.push({ readEnd, writeEnd: openSync(path, constants.O_WRONLY) });
      } catch (error) {
        closeSync(readEnd);
        throw error;
      }
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Returns the descriptor of a file with these bytes. The file has no name, so it is gone once it is closed. */
export function openInput(bytes: Uint8Array): number {
  const path = join(tmpdir(), `leasehold-work-${randomUUID()}`);
  const descriptor = openSync(path, "wx+", 0o600);
  try {
    unlinkSync(path);
    // A write at a given position leaves the file's own position at the start.
    for (let done = 0; done < bytes.length; ) done += writeSync(descriptor, bytes, done, bytes.length - done, done);
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}
