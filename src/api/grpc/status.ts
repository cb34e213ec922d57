import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { Metadata, type StatusObject } from "@grpc/grpc-js";
import type { Refusal } from "../../core/errors.js";

const ERROR_DOMAIN = "leasehold";

/** The message travels twice in the trailers, once percent-encoded, and clients drop trailers above 8 KiB. */
const LONGEST_MESSAGE_BYTES = 1800;

export function statusOf(refusal: Refusal): StatusObject {
  const details = shortened(refusal.message);
  const metadata = new Metadata();
  metadata.set("grpc-status-details-bin", Buffer.from(encodeStatus(refusal, details)));
  return { code: refusal.code, details, metadata };
}

function shortened(message: string): string {
  const bytes = Buffer.from(message);
  return bytes.length > LONGEST_MESSAGE_BYTES
    ? `${bytes.toString("utf8", 0, LONGEST_MESSAGE_BYTES)}...`
    : bytes.toString();
}

/** A google.rpc.Status that holds one google.rpc.ErrorInfo. */
function encodeStatus({ code, reason }: Refusal, message: string): Uint8Array {
  const { LengthDelimited, Varint } = WireType;
  const info = new BinaryWriter();
  info.tag(1, LengthDelimited).string(reason);
  info.tag(2, LengthDelimited).string(ERROR_DOMAIN);
  const any = new BinaryWriter();
  any.tag(1, LengthDelimited).string("type.googleapis.com/google.rpc.ErrorInfo");
  any.tag(2, LengthDelimited).bytes(info.finish());
  const status = new BinaryWriter();
  status.tag(1, Varint).int32(code);
  status.tag(2, LengthDelimited).string(message);
  status.tag(3, LengthDelimited).bytes(any.finish());
  return status.finish();
}
