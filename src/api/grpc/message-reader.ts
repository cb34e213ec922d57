import type { Evictable } from "../../backpressure/evicting-budget.js";
import { GRPC_LIMITS, overloaded, REQUEST_LIMITS } from "../../backpressure/limits.js";
import type { RequestBudget, Upload } from "../../backpressure/request-budget.js";
import { Code, type ServiceError } from "../../core/errors.js";
import { LIMITS, MIB } from "../../core/limits.js";
import { ProtocolError } from "../error-info.js";
import type { ByteReader } from "./byte-reader.js";
import { claimedSize, decompressLarge, decompressSmall } from "./decompress.js";

/** Every gRPC message has a prefix: one byte that says whether it is compressed, and four that give its length. */
const PREFIX_BYTES = 5;

export interface Prefix {
  readonly isCompressed: boolean;
  readonly length: number;
}

interface MessageReaderOptions {
  readonly input: ByteReader;
  /** The call's `grpc-encoding` header. */
  readonly encoding: string;
  /** The limit on a message, both as it is sent and after decompression. */
  readonly maxBytes: number;
  readonly requestBudget: RequestBudget;
  /** Called if the budget refuses a message or takes its room back. The call must then be ended. */
  onRefused(error: ServiceError): void;
}

/**
 * Reads the messages of one gRPC call, one at a time, and counts each in the request budget until `release` is called.
 * A large message is neither read nor decompressed until the budget has room for it.
 */
export class MessageReader implements Evictable {
  readonly #options: MessageReaderOptions;
  /** The current message, as the request budget knows it, if it is large. */
  #upload: Upload | undefined;
  #isClosed = false;

  constructor(options: MessageReaderOptions) {
    this.#options = options;
  }

  /** Resolves with `undefined` if the client has finished sending. */
  async readPrefix(): Promise<Prefix | undefined> {
    const prefix = await this.#options.input.read(PREFIX_BYTES);
    if (prefix.length === 0) return undefined;
    if (prefix.length < PREFIX_BYTES) throw cutShort();
    return { isCompressed: prefix[0] === 1, length: prefix.readUInt32BE(1) };
  }

  /** Reads and decompresses the message that follows `prefix`. It never resolves if the message is refused. */
  async readMessage({ isCompressed, length }: Prefix): Promise<Buffer> {
    const { input, encoding, maxBytes } = this.#options;
    if (length > maxBytes) throw tooLarge(maxBytes);
    if (length > LIMITS.smallRequestBytes) {
      const start = input.bytesRead;
      await this.#waitForRoom(length, () => input.receivedBytes - start);
    } else {
      this.#countSmall(length);
    }
    const message = await input.read(length);
    if (message.length < length) throw cutShort();
    return isCompressed && encoding !== "identity" && length > 0 ? this.#decompress(message) : message;
  }

  /** Stops counting the current message. */
  release(): void {
    const { requestBudget } = this.#options;
    const upload = this.#upload;
    this.#upload = undefined;
    requestBudget.unfinished.release(this);
    // The handler starts later in this turn of the event loop, and counts the same bytes itself. If the room were
    // returned before that, the budget would look emptier than it is, and would admit another large message.
    if (upload !== undefined) setImmediate(() => requestBudget.releaseRoom(upload));
  }

  /** Releases the current message, and takes nothing more from the budget. */
  close(): void {
    this.#isClosed = true;
    this.release();
  }

  evict(): void {
    this.#options.onRefused(overloaded(`${REQUEST_LIMITS.unfinishedBytes / MIB} MiB of requests that have not ended`));
  }

  async #decompress(compressed: Buffer): Promise<Buffer> {
    const { encoding, maxBytes } = this.#options;
    if (this.#upload === undefined) {
      const small = decompressSmall(encoding, compressed, Math.min(maxBytes, LIMITS.smallRequestBytes));
      if (small !== undefined) {
        this.#countSmall(small.length);
        return small;
      }
      if (maxBytes <= LIMITS.smallRequestBytes) throw tooLarge(maxBytes);
    }
    // A message that claims no size, or turns out larger than it claims, needs room for the largest.
    const claimed = Math.max(
      claimedSize(encoding, compressed) ?? maxBytes,
      compressed.length,
      LIMITS.smallRequestBytes,
    );
    for (const bytes of claimed < maxBytes ? [claimed, maxBytes] : [maxBytes]) {
      // The whole message has arrived, so its sender must not be taken for stalled.
      await this.#waitForRoom(bytes, () => bytes);
      const large = await decompressLarge(encoding, compressed, bytes);
      if (large !== undefined) return large;
    }
    throw tooLarge(maxBytes);
  }

  #countSmall(bytes: number): void {
    // The smallest messages cost less than their call does. Health checks are among them, and so use no shared budget.
    if (bytes <= GRPC_LIMITS.standardRequestBytes || this.#isClosed) return;
    this.#options.requestBudget.unfinished.hold(this, bytes);
  }

  #waitForRoom(bytes: number, receivedBytes: () => number): Promise<void> {
    const { requestBudget, onRefused } = this.#options;
    return new Promise((resolve) => {
      if (this.#isClosed) return;
      const previous = this.#upload;
      const admit = (): void => void (this.#isClosed || resolve());
      this.#upload = { bytes, receivedBytes, admit, refuse: onRefused };
      if (previous === undefined) requestBudget.requestRoom(this.#upload);
      else requestBudget.exchangeRoom(previous, this.#upload);
    });
  }
}

function cutShort(): ProtocolError {
  return new ProtocolError(Code.INTERNAL, "the request was cut short");
}

/** Clients look for the words "larger than max", which gRPC's own libraries use, to tell this from an overload. */
function tooLarge(maxBytes: number): ProtocolError {
  return new ProtocolError(Code.RESOURCE_EXHAUSTED, `the request is larger than max (${maxBytes} bytes, uncompressed)`);
}
