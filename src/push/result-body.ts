import { LIMITS, MIB } from "../core/limits.js";
import { lostResult, oversizedResult, type TaskResult } from "../core/tasks/ending.js";

/** The memory that the results of all push requests may take, from when they arrive until they are stored. */
const ALL_RESULTS_BYTES = 256 * MIB;

/** The bytes that one server's `ResultBody` objects hold. */
export interface ResultMemory {
  bytes: number;
}

/** Collects the body of a 2xx response, which is the result of a kept task. */
export class ResultBody {
  readonly #memory: ResultMemory;
  /** This is `undefined` once the body is known to be lost. */
  #chunks: Buffer[] | undefined = [];
  #heldBytes = 0;
  #bytes = 0;

  constructor(memory: ResultMemory) {
    this.#memory = memory;
  }

  add(chunk: Buffer): void {
    this.#bytes += chunk.length;
    if (this.#bytes > LIMITS.resultBytes || this.#memory.bytes + chunk.length > ALL_RESULTS_BYTES) this.release();
    if (this.#chunks === undefined) return;
    this.#chunks.push(chunk);
    this.#heldBytes += chunk.length;
    this.#memory.bytes += chunk.length;
  }

  /** Returns the result of a body that has ended. Its bytes stay counted until `release`. */
  take(): TaskResult {
    if (this.#bytes > LIMITS.resultBytes) return oversizedResult(this.#bytes);
    if (this.#chunks !== undefined) return { bytes: Buffer.concat(this.#chunks.splice(0)), error: "" };
    return lostResult(`there was no room for the result: the server held ${ALL_RESULTS_BYTES / MIB} MiB of responses`);
  }

  release(): void {
    this.#memory.bytes -= this.#heldBytes;
    this.#heldBytes = 0;
    this.#chunks = undefined;
  }
}
