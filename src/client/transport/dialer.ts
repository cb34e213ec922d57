import { isIP, type Socket } from "node:net";
import { checkServerIdentity } from "node:tls";
import { ChannelCredentials, type ChannelOptions, Client, type experimental, type VerifyOptions } from "@grpc/grpc-js";
import type { ConnectionSettings } from "../environment.js";
import type { ClientOptions } from "../types.js";
import { type HttpProxy, openTunnel, routeTo, splitAddress } from "./http-proxy.js";

type Tls = ClientOptions["tls"];
type OnSocket = (socket: Socket) => void;

const CHANNEL_OPTIONS = {
  // A response with 1000 item errors, or a list of many queues, can exceed the default of 4 MiB.
  "grpc.max_receive_message_length": -1,
  "grpc-node.max_session_memory": 256,
  // A server can send one HTTP/2 window in each round trip, and the default is 64 KiB. A much larger window would make
  // small responses wait long behind large ones on a slow link.
  "grpc-node.flow_control_window": 1024 * 1024,
  // A new channel must open its own connection, instead of inheriting the failed state of an earlier channel.
  "grpc.use_local_subchannel_pool": 1,
  // The client decides for itself what is safe to retry, so gRPC need not keep copies of messages.
  "grpc.enable_retries": 0,
  "grpc.per_rpc_retry_buffer_size": 0,
  "grpc.enable_http_proxy": 0,
  "grpc.enable_channelz": 0,
  "grpc.service_config_disable_resolution": 1,
} as const;

/** Creates gRPC clients that reach their server directly or through an HTTP proxy, and with or without TLS. */
export class Dialer {
  readonly #loadTls: ConnectionSettings["tls"];
  /** The latest TLS settings that could be used. */
  #tls: Tls;

  /** Throws if the TLS settings cannot be used. */
  constructor(loadTls: ConnectionSettings["tls"]) {
    this.#loadTls = loadTls;
    this.#tls = checked(loadTls());
  }

  /** `onSocket` is given each socket that the client has made ready for HTTP/2. */
  dial(address: string, onSocket: OnSocket): Client {
    try {
      this.#tls = checked(this.#loadTls());
    } catch {
      // The files may be halfway through a renewal, so this connection uses their previous content.
    }
    const { proxy } = routeTo(address, process.env);
    return new Client(proxy?.address ?? address, new Handshake(address, proxy, this.#tls, onSocket), {
      ...CHANNEL_OPTIONS,
      "grpc.default_authority": address,
    });
  }

  /** Adds the proxy, if there is one, to the reason that a connection to `address` failed. */
  explain(address: string, failure: string): string {
    const { note } = routeTo(address, process.env);
    return note === undefined ? failure : `${failure} (${note})`;
  }
}

/**
 * Prepares a new socket for HTTP/2: it opens the proxy's tunnel, and then lets grpc-js start TLS. It has the form of
 * credentials, because only those are given the socket by grpc-js.
 */
class Handshake extends ChannelCredentials {
  readonly #address: string;
  readonly #proxy: HttpProxy | undefined;
  readonly #credentials: ChannelCredentials;
  readonly #serverName: string;
  readonly #onSocket: OnSocket;

  constructor(address: string, proxy: HttpProxy | undefined, tls: Tls, onSocket: OnSocket) {
    super();
    const { host } = splitAddress(address);
    this.#address = address;
    this.#proxy = proxy;
    this.#onSocket = onSocket;
    // TLS forbids an IP address as the server name (SNI), and an empty name is not sent. The certificate is checked
    // against the host in either case.
    this.#serverName = isIP(host) === 0 ? host : "";
    this.#credentials = credentialsOf(tls, { checkServerIdentity: (_name, cert) => checkServerIdentity(host, cert) });
  }

  _isSecure(): boolean {
    return this.#credentials._isSecure();
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(_target: experimental.GrpcUri, options: ChannelOptions): experimental.SecureConnector {
    const connector = this.#credentials._createSecureConnector({ scheme: "dns", path: this.#serverName }, options);
    let unfinished: Socket | undefined;
    return {
      connect: async (socket) => {
        unfinished = socket;
        if (this.#proxy !== undefined) await openTunnel(socket, this.#proxy, this.#address);
        const connected = await connector.connect(socket);
        unfinished = undefined;
        this.#onSocket(connected.socket);
        return connected;
      },
      waitForReady: () => connector.waitForReady(),
      getCallCredentials: () => connector.getCallCredentials(),
      // A peer that never responds would otherwise keep the socket open, and with it the process.
      destroy: () => unfinished?.destroy(),
    };
  }
}

function checked(tls: Tls): Tls {
  credentialsOf(tls);
  return tls;
}

function credentialsOf(tls: Tls, verifyOptions?: VerifyOptions): ChannelCredentials {
  if (!tls) return ChannelCredentials.createInsecure();
  const { ca, key, cert } = tls === true ? {} : tls;
  const pem = (content: string | Uint8Array | undefined): Buffer | null => (content ? Buffer.from(content) : null);
  return ChannelCredentials.createSsl(pem(ca), pem(key), pem(cert), verifyOptions);
}
