import { create, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { Metadata, type StatusObject } from "@grpc/grpc-js";
import { StatusSchema } from "../../gen-google/google/rpc/status_pb.js";
import { Code, type Reason, type ServiceError } from "../core/errors.js";

export const ERROR_INFO = "google.rpc.ErrorInfo";
export const ERROR_DOMAIN = "leasehold";

/**
 * Error messages are cut to this size, because gRPC's trailers carry the message twice (once percent-encoded), and
 * clients drop trailers larger than 8 KiB.
 */
const LONGEST_MESSAGE_BYTES = 1800;

export function encodeErrorInfo(reason: Reason): Uint8Array {
  const info = new BinaryWriter();
  info.tag(1, WireType.LengthDelimited).string(reason);
  info.tag(2, WireType.LengthDelimited).string(ERROR_DOMAIN);
  return info.finish();
}

/** Returns the name of a gRPC status code, such as "NOT_FOUND". */
export function nameOfCode(code: number): string {
  return Object.entries(Code).find(([, value]) => value === code)?.[0] ?? "UNKNOWN";
}

export function shortened(message: string): string {
  const bytes = Buffer.from(message);
  return bytes.length > LONGEST_MESSAGE_BYTES
    ? `${bytes.toString("utf8", 0, LONGEST_MESSAGE_BYTES)}...`
    : bytes.toString();
}

/** A request that breaks gRPC's own rules. It has the status code that gRPC prescribes, and no Leasehold reason. */
export class ProtocolError extends Error {
  override readonly name = "ProtocolError";
  readonly code: number;

  constructor(code: number, message: string) {
    super(message);
    this.code = code;
  }
}

export function statusOf(error: ServiceError): StatusObject {
  const { code, reason } = error;
  const message = shortened(error.message);
  const details = [{ typeUrl: `type.googleapis.com/${ERROR_INFO}`, value: encodeErrorInfo(reason) }];
  const status = toBinary(StatusSchema, create(StatusSchema, { code, message, details }));
  const metadata = new Metadata();
  metadata.set("grpc-status-details-bin", Buffer.from(status));
  return { code, details: message, metadata };
}
