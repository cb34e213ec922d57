import { ServiceError } from "../core/errors.js";
import { MIB } from "../core/limits.js";
import { describeDuration, SECOND } from "../core/time.js";
import { EvictingBudget } from "./evicting-budget.js";
import { overloaded, REQUEST_LIMITS } from "./limits.js";

const CHECK_INTERVAL_MS = SECOND;

/** A large request whose size is known, and whose body has yet to be read. */
export interface Upload {
  readonly bytes: number;
  /** Returns how many bytes have reached the server so far, including those that the transport has not read. */
  receivedBytes(): number;
  /** Called when the budget has room for the request, so that its transport can go on reading. */
  admit(): void;
  refuse(error: ServiceError): void;
}

/** What the checks have seen of an upload. Times are counted in checks, so a server that was busy blames no sender. */
interface UploadProgress {
  isAdmitted: boolean;
  receivedBytes: number;
  /** How long the sender has sent nothing, although it could have. */
  stalledMs: number;
  /** How long the upload has had room while others were waiting. */
  blockingMs: number;
}

/**
 * Bounds the memory that requests take, over all ports together.
 *
 * A request is counted in two phases. While a large request is being read, it is an `Upload`: uploads wait for room in
 * the order in which they came. Once a request of any size has been read, `whileHolding` counts it until its handler
 * has finished. Small requests skip the first phase, so a lease extension never waits behind a large enqueue.
 */
export class RequestBudget {
  /** Counts the bytes of small requests until they have arrived. They take no room from the uploads. */
  readonly unfinished = new EvictingBudget(REQUEST_LIMITS.unfinishedBytes);
  /** All uploads, whether they are waiting or admitted. */
  readonly #uploads = new Map<Upload, UploadProgress>();
  #waiting: Upload[] = [];
  #bytes = 0;
  /** Runs only while there are uploads. */
  #checkTimer: NodeJS.Timeout | undefined;

  /** The transport must stop reading until the upload is admitted, and must call `releaseRoom` however it ends. */
  requestRoom(upload: Upload): void {
    if (this.#waiting.length < REQUEST_LIMITS.waiting) {
      this.#track(upload);
      this.#waiting.push(upload);
      this.#admitNext();
    } else {
      upload.refuse(overloaded(`${REQUEST_LIMITS.waiting} large requests that wait to be read`));
    }
  }

  /**
   * Exchanges an admitted upload for a larger one, which waits ahead of all others. The old room is given up at once,
   * or two such requests could each wait for the other's room. Nothing new is admitted until the larger upload is.
   */
  exchangeRoom(admitted: Upload, larger: Upload): void {
    this.#track(larger);
    this.#waiting.unshift(larger);
    this.releaseRoom(admitted);
  }

  releaseRoom(upload: Upload): void {
    this.#forget(upload);
    this.#admitNext();
  }

  /** Counts a request that has been read while `handle` runs. Rejects with OVERLOADED if the budget is used up. */
  async whileHolding<T>(bytes: number, handle: () => Promise<T>): Promise<T> {
    if (this.#bytes >= REQUEST_LIMITS.totalBytes)
      throw overloaded(`${REQUEST_LIMITS.totalBytes / MIB} MiB of requests`);
    this.#bytes += bytes;
    try {
      return await handle();
    } finally {
      this.#bytes -= bytes;
      this.#admitNext();
    }
  }

  #track(upload: Upload): void {
    this.#uploads.set(upload, { isAdmitted: false, receivedBytes: 0, stalledMs: 0, blockingMs: 0 });
    this.#checkTimer ??= setInterval(() => this.#refuseSlowUploads(), CHECK_INTERVAL_MS).unref();
  }

  #forget(upload: Upload): void {
    if (this.#uploads.get(upload)?.isAdmitted) this.#bytes -= upload.bytes;
    else this.#waiting = this.#waiting.filter((other) => other !== upload);
    this.#uploads.delete(upload);
    if (this.#uploads.size > 0) return;
    clearInterval(this.#checkTimer);
    this.#checkTimer = undefined;
  }

  #admitNext(): void {
    for (let upload = this.#waiting[0]; upload !== undefined; upload = this.#waiting[0]) {
      if (this.#bytes + upload.bytes > REQUEST_LIMITS.largeBytes) return;
      this.#waiting.shift();
      this.#bytes += upload.bytes;
      (this.#uploads.get(upload) as UploadProgress).isAdmitted = true;
      upload.admit();
    }
  }

  /** A slow upload is refused only if the budget is short of room. Otherwise it gets more time. */
  #refuseSlowUploads(): void {
    const isShortOfRoom = this.#waiting.length > 0;
    for (const [upload, progress] of this.#uploads) {
      updateProgress(progress, upload.receivedBytes(), isShortOfRoom);
      const problem = isShortOfRoom ? slownessOf(progress) : undefined;
      if (problem === undefined) continue;
      this.#forget(upload);
      upload.refuse(new ServiceError("OVERLOADED", `${problem}, and others are waiting`));
    }
    this.#admitNext();
  }
}

function updateProgress(progress: UploadProgress, receivedBytes: number, isShortOfRoom: boolean): void {
  // Stalled senders are also found while they wait. Otherwise each would have its turn, and their delays would add up.
  const couldSend = progress.isAdmitted || receivedBytes < REQUEST_LIMITS.firstBytes;
  const isStalled = couldSend && receivedBytes === progress.receivedBytes;
  progress.stalledMs = isStalled ? progress.stalledMs + CHECK_INTERVAL_MS : 0;
  progress.receivedBytes = receivedBytes;
  if (progress.isAdmitted && isShortOfRoom) progress.blockingMs += CHECK_INTERVAL_MS;
}

function slownessOf({ stalledMs, blockingMs }: UploadProgress): string | undefined {
  const { stallMs, uploadMs } = REQUEST_LIMITS;
  if (stalledMs >= stallMs) return `the server waited ${describeDuration(stallMs)} for more of the request to arrive`;
  if (blockingMs >= uploadMs) return `the request took more than ${describeDuration(uploadMs)} to arrive`;
  return undefined;
}
