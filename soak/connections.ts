import { type CallOptions, type Connection, connect, type RpcError } from "../test/support/rpc.js";
import { verdictOf } from "./run.js";

const CALL_TIMEOUT_MS = 3000;

export type Request<T> = (connection: Connection, options: CallOptions) => Promise<T>;

export interface Connections {
  /** Sends a request once, to the server with that index. A failure is returned, and not thrown. */
  call<T>(server: number, request: Request<T>): Promise<T | RpcError>;
  close(): void;
}

/** Keeps one plain gRPC connection to each server. */
export function connectToEach(addresses: readonly string[]): Connections {
  const connections = addresses.map((address) => connect(address));
  return {
    call(server, request) {
      const connection = connections[server];
      return request(connection, { signal: AbortSignal.timeout(CALL_TIMEOUT_MS) }).catch((error: RpcError) => {
        // A new connection does not have to wait out gRPC's backoff.
        if (verdictOf(error) === "unknown" && connection === connections[server]) {
          connections[server] = connect(addresses[server]);
          connection.close();
        }
        return error;
      });
    },
    close() {
      for (const connection of connections) connection.close();
    },
  };
}
