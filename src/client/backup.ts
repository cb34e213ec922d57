import { fromBinary } from "@bufbuild/protobuf";
import { AdminService, type BackupStoreResponse } from "../../gen/leasehold/v1/admin_service_pb.js";
import type { LeaseholdError } from "./error.js";
import { pathOf, unchanged } from "./transport/channel.js";
import type { Connection } from "./transport/connection.js";
import { type CallStatus, statusError } from "./transport/status.js";
import { Lane } from "./transport/stream.js";

const BACKUP = AdminService.method.backupStore;

/**
 * Streams a copy of the server's store, no faster than the consumer reads it. This is for the command line, and is not
 * part of the client's public API.
 */
export async function* backupPieces(connection: Connection): AsyncGenerator<{ data: Uint8Array; totalBytes: number }> {
  const channel = await connection.connect();
  const { client, metadata } = channel;
  const decode = (bytes: Buffer): BackupStoreResponse => fromBinary(BACKUP.output, bytes);
  const stream = client.makeServerStreamRequest(pathOf(BACKUP), unchanged, decode, Buffer.alloc(0), metadata);
  let silence: LeaseholdError | undefined;
  const stopWatching = new Lane(Number.POSITIVE_INFINITY).watch(channel, (error) => {
    silence = error;
    stream.cancel();
  });
  try {
    for await (const { data, totalBytes } of stream) yield { data, totalBytes: Number(totalBytes) };
  } catch (failure) {
    throw silence ?? statusError(failure as CallStatus, channel.address);
  } finally {
    stopWatching();
    // Cancelling emits an "error" event, which would crash the process if it had no listener.
    stream.on("error", () => {}).cancel();
  }
}
