import {
  create,
  type DescMessage,
  type DescMethod,
  type DescService,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import {
  AnySchema,
  type Duration,
  DurationSchema,
  type Timestamp,
  timestampFromMs,
  timestampMs,
} from "@bufbuild/protobuf/wkt";
import { Client, credentials, Metadata, type ServiceError } from "@grpc/grpc-js";
import { QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../gen/leasehold/v1/schedule_service_pb.js";
import { TaskService } from "../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../gen/leasehold/v1/workflow_service_pb.js";

export interface CallOptions {
  /** Cancels the call, as a caller that goes away does. */
  signal?: AbortSignal;
}

type Call<M> = M extends { input: infer I extends DescMessage; output: infer O extends DescMessage }
  ? (request?: MessageInitShape<I>, options?: CallOptions) => Promise<MessageShape<O>>
  : never;

export type ClientOf<S extends DescService> = { [Name in keyof S["method"]]: Call<S["method"][Name]> };
export type Tasks = ClientOf<typeof TaskService>;
export type Workflows = ClientOf<typeof WorkflowService>;
export type Schedules = ClientOf<typeof ScheduleService>;
export type Queues = ClientOf<typeof QueueService>;

export interface Identity {
  token?: string;
  /** In PEM. */
  tls?: { ca?: string; cert?: string; key?: string };
}

export interface Connection {
  readonly tasks: Tasks;
  readonly queues: Queues;
  readonly workflows: Workflows;
  readonly schedules: Schedules;
  close(): void;
}

/** A failed call. `message` is the server's own text; `reason` and `domain` come from its ErrorInfo, if it has one. */
export class RpcError extends Error {
  override readonly name = "RpcError";
  readonly code: number;
  readonly reason: string | undefined;
  readonly domain: string | undefined;
  /** The encoded google.rpc.Status. */
  readonly status: Uint8Array | undefined;

  constructor(error: ServiceError) {
    super(error.details);
    this.code = error.code;
    this.status = error.metadata?.get("grpc-status-details-bin")[0] as Buffer | undefined;
    const info = fieldsOf(this.status, 3)
      .map((detail) => fromBinary(AnySchema, detail))
      .find((detail) => detail.typeUrl === "type.googleapis.com/google.rpc.ErrorInfo");
    this.reason = fieldsOf(info?.value, 1).map(text)[0];
    this.domain = fieldsOf(info?.value, 2).map(text)[0];
  }
}

/** The length-delimited fields of that number in an encoded message whose schema the project does not hold. */
export function fieldsOf(message: Uint8Array | undefined, fieldNumber: number): Uint8Array[] {
  const reader = new BinaryReader(message ?? new Uint8Array());
  const found: Uint8Array[] = [];
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (number === fieldNumber && wireType === WireType.LengthDelimited) found.push(reader.bytes());
    else reader.skip(wireType);
  }
  return found;
}

/** Clients on a connection of their own, with gRPC's default limits, as a user's would have. */
export function connect(address: string, { token, tls }: Identity = {}): Connection {
  const channel = openChannel(address, tls);
  return {
    tasks: clientOf(TaskService, channel, token),
    queues: clientOf(QueueService, channel, token),
    workflows: clientOf(WorkflowService, channel, token),
    schedules: clientOf(ScheduleService, channel, token),
    close: () => channel.close(),
  };
}

export function openChannel(address: string, tls?: Identity["tls"]): Client {
  const [ca, key, cert] = [tls?.ca, tls?.key, tls?.cert].map((pem) => (pem ? Buffer.from(pem) : null));
  return new Client(address, tls ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(), {
    // Node takes no IP address as a server's name.
    ...(tls && { "grpc.ssl_target_name_override": "localhost" }),
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_http_proxy": 0,
  });
}

export function bearing(token: string | undefined): Metadata {
  const metadata = new Metadata();
  if (token !== undefined) metadata.set("authorization", `Bearer ${token}`);
  return metadata;
}

export function clientOf<S extends DescService>(service: S, channel: Client, token?: string): ClientOf<S> {
  const calls = service.methods.map((method) => [method.localName, unary(method, channel, token)]);
  return Object.fromEntries(calls);
}

function unary({ parent, name, input, output }: DescMethod, channel: Client, token: string | undefined) {
  return (request: MessageInitShape<DescMessage> = {}, { signal }: CallOptions = {}) =>
    new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const cancel = () => call.cancel();
      const call = channel.makeUnaryRequest(
        `/${parent.typeName}/${name}`,
        (message: MessageShape<DescMessage>) => Buffer.from(toBinary(input, message)),
        (response) => fromBinary(output, new Uint8Array(response)),
        create(input, request),
        bearing(token),
        (error, response) => {
          signal?.removeEventListener("abort", cancel);
          if (error) reject(new RpcError(error));
          else resolve(response);
        },
      );
      signal?.addEventListener("abort", cancel);
    });
}

/** The error of a call that must fail. */
export async function failureOf(call: Promise<unknown>): Promise<RpcError> {
  try {
    await call;
  } catch (error) {
    if (error instanceof RpcError) return error;
    throw error;
  }
  throw new Error("the call should have been refused, and it succeeded");
}

/** "OK", or the reason that the call was refused for. */
export async function verdict(call: Promise<unknown>): Promise<string> {
  try {
    await call;
    return "OK";
  } catch (error) {
    if (error instanceof RpcError && error.reason !== undefined) return error.reason;
    throw error;
  }
}

export function duration(ms: number): Duration {
  return create(DurationSchema, { seconds: BigInt(Math.trunc(ms / 1000)), nanos: Math.round((ms % 1000) * 1e6) || 0 });
}

export const seconds = (count: number): Duration => duration(count * 1000);
export const timestamp = (epochMs: number): Timestamp => timestampFromMs(epochMs);
export const epochMs = (time: Timestamp | undefined): number | undefined => time && timestampMs(time);
export const bytes = (content: string): Uint8Array => new TextEncoder().encode(content);
export const text = (content: Uint8Array | undefined): string => new TextDecoder().decode(content);
