import { ChannelCredentials, Client, connectivityState, Metadata } from "@grpc/grpc-js";
import { hasReason, type LeaseholdError } from "../error.js";
import type { ClientOptions } from "../types.js";
import { jitteredBackoffMs } from "./backoff.js";
import { unchanged } from "./wire.js";

/** A channel that has reached one server. */
export interface Link {
  readonly address: string;
  readonly client: Client;
}

const CHANNEL_OPTIONS = {
  // An answer to 1000 refused items, or a list of many queues, can pass the default of 4 MiB.
  "grpc.max_receive_message_length": -1,
  "grpc-node.max_session_memory": 256,
  // Finds a server that has frozen or vanished. Pings are sent only while a call is open.
  "grpc.keepalive_time_ms": 5000,
  "grpc.keepalive_timeout_ms": 10_000,
  // A new channel must really try again, rather than share the failure of an earlier one.
  "grpc.use_local_subchannel_pool": 1,
  // What is safe to repeat is decided here, so gRPC need not keep copies of messages.
  "grpc.enable_retries": 0,
  "grpc.enable_channelz": 0,
  "grpc.service_config_disable_resolution": 1,
} as const;

const CONNECT_TIMEOUT_MS = 5000;
const RECONNECT = { firstMs: 50, maxMs: 2000 } as const;

/**
 * Keeps a link to one of the servers. It connects only while someone waits for one, and so holds nothing that would
 * keep an idle script alive.
 */
export class Connection {
  readonly addresses: readonly string[];
  readonly metadata = new Metadata();
  /** Why the latest attempt to connect failed. */
  lastFailure = "";
  readonly #credentials: ChannelCredentials;
  readonly #waiting = new Set<(link: Link | undefined) => void>();
  #next = 0;
  #link: Link | undefined;
  #connecting = false;
  #trying: Client | undefined;
  #persistent = true;

  constructor(addresses: readonly string[], { token, tls }: ClientOptions) {
    this.addresses = addresses;
    this.#credentials = credentialsOf(tls);
    if (token) this.metadata.set("authorization", `Bearer ${token}`);
  }

  /** The link, if it is up. */
  get link(): Link | undefined {
    const link = this.#link;
    if (link !== undefined && link.client.getChannel().getConnectivityState(false) !== connectivityState.READY) {
      this.#drop(link);
    }
    return this.#link;
  }

  /** Calls back once a link is up, or with none if the client is closing and no server answers. Returns a cancel. */
  whenUp(callback: (link: Link | undefined) => void): () => void {
    this.#waiting.add(callback);
    if (!this.#connecting) void this.#connect();
    return () => {
      this.#waiting.delete(callback);
      // Whoever gave up may be waiting again in a moment.
      setImmediate(() => this.#waiting.size === 0 && this.#trying?.close());
    };
  }

  /** A server that is stopping, or has lost its store, may have a neighbour that has not. */
  moveOnAfter(error: LeaseholdError, link: Link): void {
    if (this.addresses.length > 1 && hasReason(error, "TRANSIENT_ERROR", "OUTCOME_UNKNOWN")) this.#drop(link);
  }

  /** Calls under way on the link still get their answers. */
  #drop(link: Link): void {
    if (this.#link !== link) return;
    this.#link = undefined;
    link.client.close();
  }

  /** From now on, one round of the addresses is all that a call gets. */
  stopPersisting(): void {
    this.#persistent = false;
  }

  close(): void {
    if (this.#link !== undefined) this.#drop(this.#link);
  }

  async #connect(): Promise<void> {
    this.#connecting = true;
    for (let rounds = 1; this.#waiting.size > 0; rounds++) {
      this.#link = await this.#tryEachAddress();
      if (this.#link !== undefined || !this.#persistent) break;
      // The timer of a waiting call keeps the process alive; this one must not.
      const restMs = jitteredBackoffMs(rounds, RECONNECT.firstMs, RECONNECT.maxMs);
      await new Promise((resolve) => setTimeout(resolve, restMs).unref());
    }
    this.#connecting = false;
    const callbacks = [...this.#waiting];
    this.#waiting.clear();
    if (callbacks.length === 0 && !this.#persistent) this.close();
    for (const callback of callbacks) callback(this.#link);
  }

  async #tryEachAddress(): Promise<Link | undefined> {
    for (const _ of this.addresses) {
      const address = this.addresses[this.#next++ % this.addresses.length] as string;
      const client = new Client(address, this.#credentials, CHANNEL_OPTIONS);
      this.#trying = client;
      const failure = await reach(client);
      this.#trying = undefined;
      if (failure === undefined) return { address, client };
      this.lastFailure = failure;
      client.close();
      if (this.#waiting.size === 0) break;
    }
    return undefined;
  }
}

/** Resolves with why the server could not be reached, or with nothing if it could. */
async function reach(client: Client): Promise<string | undefined> {
  const channel = client.getChannel();
  const deadline = Date.now() + CONNECT_TIMEOUT_MS;
  for (;;) {
    const state = channel.getConnectivityState(true);
    if (state === connectivityState.READY) return undefined;
    if (state === connectivityState.SHUTDOWN) return "no answer";
    if (state === connectivityState.TRANSIENT_FAILURE) return causeOfFailure(client);
    const timedOut = await new Promise((resolve) => channel.watchConnectivityState(state, deadline, resolve));
    if (timedOut) return `no connection within ${CONNECT_TIMEOUT_MS} ms`;
  }
}

/** grpc-js tells why a channel has failed only to a call that is made on it. */
function causeOfFailure(client: Client): Promise<string> {
  const options = { deadline: Date.now() + CONNECT_TIMEOUT_MS };
  return new Promise((resolve) => {
    client.makeUnaryRequest("/grpc.health.v1.Health/Check", unchanged, unchanged, Buffer.alloc(0), options, (error) =>
      resolve(error?.details.replace(/^.*Last error: (Error: )?|\.? Resolution note:.*$/gs, "") ?? "no connection"),
    );
  });
}

function credentialsOf(tls: ClientOptions["tls"]): ChannelCredentials {
  if (!tls) return ChannelCredentials.createInsecure();
  const { ca, key, cert } = tls === true ? {} : tls;
  const pem = (content: string | Uint8Array | undefined): Buffer | null => (content ? Buffer.from(content) : null);
  return ChannelCredentials.createSsl(pem(ca), pem(key), pem(cert));
}
