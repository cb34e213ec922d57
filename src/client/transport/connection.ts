import { type ClientUnaryCall, Metadata, status } from "@grpc/grpc-js";
import { QueueService } from "../../../gen/leasehold/v1/queue_service_pb.js";
import type { ConnectionSettings } from "../environment.js";
import { clientError, LeaseholdError } from "../error.js";
import { Channel } from "./channel.js";
import { Dialer } from "./dialer.js";
import { type CallStatus, statusError, withoutEffect } from "./status.js";

/** An older server would silently ignore fields that this client relies on. */
const OLDEST_SERVER = "0.3.0";

const CONNECT_TIMEOUT_MS = 5000;

/** After an attempt to connect has failed, new calls get its error for this long instead of starting another. */
const RECONNECT_PAUSE_MS = 50;

/** Nothing at an address took the connection, neither a server nor a proxy. */
export class Unreachable extends LeaseholdError {
  constructor(detail: string) {
    super(`TRANSIENT_ERROR: ${detail}`, { reason: "TRANSIENT_ERROR", code: status.UNAVAILABLE });
  }
}

/**
 * Keeps a channel to one of the servers. It connects only when a call needs a channel, and each new channel goes to the
 * next address. A channel is used once its server has given a version that is new enough.
 */
export class Connection {
  readonly addresses: readonly string[];
  readonly #metadata = new Metadata();
  readonly #dialer: Dialer;
  /** The channels that may not be closed yet. The last is the current one, unless `#connecting` is set. */
  #channels: Channel[] = [];
  #connecting: Promise<Channel> | undefined;
  /** The question that a new channel waits for. `stopConnecting` clears it. */
  #versionCall: ClientUnaryCall | undefined;
  #attempts = 0;

  constructor({ addresses, token, tls }: ConnectionSettings) {
    this.addresses = addresses;
    this.#dialer = new Dialer(tls);
    if (token) this.#metadata.set("authorization", `Bearer ${token}`);
  }

  /** The current channel, if it is usable. */
  get channel(): Channel | undefined {
    const channel = this.#channels.at(-1);
    return this.#connecting === undefined && channel?.isUsable ? channel : undefined;
  }

  get isConnecting(): boolean {
    return this.#connecting !== undefined;
  }

  /** Resolves with a channel, or rejects once every address has been tried. */
  async connect(): Promise<Channel> {
    const { channel } = this;
    if (channel !== undefined) return channel;
    if (this.#connecting === undefined) {
      const end = (): void => {
        this.#connecting = undefined;
      };
      this.#connecting = this.#tryEachAddress();
      this.#connecting.then(end, () => setTimeout(end, RECONNECT_PAUSE_MS).unref());
    }
    return this.#connecting;
  }

  /** Gives up an attempt to connect, which would otherwise keep the process alive. */
  stopConnecting(): void {
    this.#versionCall?.cancel();
    this.#versionCall = undefined;
  }

  close(): void {
    this.stopConnecting();
    for (const channel of this.#channels) channel.close();
  }

  async #tryEachAddress(): Promise<Channel> {
    const errors: LeaseholdError[] = [];
    do {
      this.#channels.at(-1)?.retire();
      const address = this.addresses[this.#attempts++ % this.addresses.length] as string;
      const channel = new Channel(address, this.#dialer, this.#metadata);
      this.#channels = [...this.#channels.filter(({ isClosed }) => !isClosed), channel];
      const error = await this.#checkVersion(channel);
      if (error === undefined) return channel;
      channel.retire();
      errors.push(error);
    } while (errors.length < this.addresses.length && this.#versionCall !== undefined);
    throw errors.find((error) => !(error instanceof Unreachable)) ?? errors.at(-1);
  }

  #checkVersion(channel: Channel): Promise<LeaseholdError | undefined> {
    const options = { deadline: Date.now() + CONNECT_TIMEOUT_MS };
    return new Promise((resolve) => {
      this.#versionCall = channel.unary(QueueService.method.getServerInfo, Buffer.alloc(0), options, (failure, info) =>
        resolve(failure ? this.#errorOf(failure, channel.address) : versionError(info?.version ?? "", channel.address)),
      );
    });
  }

  #errorOf(failure: CallStatus, address: string): LeaseholdError | undefined {
    const { code, details } = failure;
    // The first release has no GetServerInfo.
    if (code === status.UNIMPLEMENTED && details.includes("GetServerInfo")) return versionError("0.1.0", address);
    const [, cause] =
      /^No connection established. Last error: (?:Error: )?(.*?)\.?(?: Resolution note:.*)?$/s.exec(details) ?? [];
    const why = code === status.DEADLINE_EXCEEDED ? `no response within ${CONNECT_TIMEOUT_MS} ms` : cause;
    if (why === undefined) return withoutEffect(statusError(failure, address));
    return new Unreachable(`cannot reach a server at ${address}: ${this.#dialer.explain(address, why.trim())}`);
  }
}

function versionError(version: string, address: string): LeaseholdError | undefined {
  if (version.localeCompare(OLDEST_SERVER, "en", { numeric: true }) >= 0) return undefined;
  const detail = `the server at ${address} has version ${version}, and this client needs ${OLDEST_SERVER} or later`;
  return clientError("UNIMPLEMENTED", `${detail}: upgrade the server`);
}
