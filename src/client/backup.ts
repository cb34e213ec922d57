import { fromBinary } from "@bufbuild/protobuf";
import type { StatusObject } from "@grpc/grpc-js";
import { AdminService, type BackupStoreResponse } from "../../gen/leasehold/v1/admin_service_pb.js";
import { statusError } from "./error.js";
import type { Connection, Link } from "./transport/connection.js";
import { pathOf, unchanged } from "./transport/wire.js";

const BACKUP = AdminService.method.backupStore;

/** A copy of the server's store, fetched no faster than it is read. It serves the command line, and is not exported. */
export async function* backupPieces(
  { metadata }: Connection,
  { client, address }: Link,
): AsyncGenerator<{ data: Uint8Array; totalBytes: number }> {
  const decode = (answer: Buffer): BackupStoreResponse => fromBinary(BACKUP.output, answer);
  const stream = client.makeServerStreamRequest(pathOf(BACKUP), unchanged, decode, Buffer.alloc(0), metadata);
  try {
    for await (const { data, totalBytes } of stream) yield { data, totalBytes: Number(totalBytes) };
  } catch (failure) {
    throw statusError(failure as StatusObject, address);
  } finally {
    // Cancelling is reported as an error, which nobody is left to hear.
    stream.on("error", () => {}).cancel();
  }
}
