import { create, type DescMessage, type DescMethod, fromBinary, type Message, toBinary } from "@bufbuild/protobuf";
import { type handleUnaryCall, Server, ServerCredentials } from "@grpc/grpc-js";
import { HealthImplementation } from "grpc-health-check";
import { invalidRequest } from "../../core/checks.js";
import { messageOf } from "../../core/errors.js";
import { LIMITS } from "../../core/limits.js";
import type { Log } from "../../core/log.js";
import { MINUTE, SECOND } from "../../core/time.js";
import { cannotListen, hostAndPort, type Listener } from "../listener.js";
import { refusalFor, type ServedService, type UnaryHandler } from "../service.js";
import { reflectionOf } from "./reflection.js";
import { statusOf } from "./status.js";

const OPTIONS = {
  "grpc.max_receive_message_length": LIMITS.requestBytes,
  // In megabytes. Node's default of 10 would break off a connection that carries large batches.
  "grpc-node.max_session_memory": 256,
  // Finds the callers that vanished without closing their connection.
  "grpc.keepalive_time_ms": MINUTE / 2,
  "grpc.keepalive_timeout_ms": 20 * SECOND,
  "grpc.enable_channelz": 0,
} as const;

/** grpc-js waits for ever on a stream that the caller keeps open. */
const CLOSE_GRACE_MS = 2 * SECOND;

export async function serveGrpc(
  services: readonly ServedService[],
  { host, port, log }: { readonly host: string; readonly port: number; readonly log: Log },
): Promise<Listener> {
  const server = new Server(OPTIONS);
  const unchanged = (bytes: Buffer): Buffer => bytes;
  for (const { descriptor, handlers } of services) {
    for (const method of descriptor.methods) {
      const handler = unary(method, handlers[method.localName] as UnaryHandler, log);
      server.register(`/${descriptor.typeName}/${method.name}`, handler, unchanged, unchanged, "unary");
    }
  }
  const descriptors = services.map(({ descriptor }) => descriptor);
  const names = ["", ...descriptors.map(({ typeName }) => typeName)];
  const health = new HealthImplementation(Object.fromEntries(names.map((name) => [name, "SERVING"])));
  health.addToServer(server);
  reflectionOf(descriptors).addToServer(server);

  const boundPort = await new Promise<number>((resolve, reject) => {
    server.bindAsync(hostAndPort(host, port), ServerCredentials.createInsecure(), (error, bound) =>
      error === null ? resolve(bound) : reject(cannotListen("gRPC", host, port, error)),
    );
  });
  return {
    port: boundPort,
    close(): Promise<void> {
      for (const name of names) health.setStatus(name, "NOT_SERVING");
      return new Promise((resolve) => {
        const timer = setTimeout(() => resolve(server.forceShutdown()), CLOSE_GRACE_MS);
        server.tryShutdown(() => resolve(clearTimeout(timer)));
      });
    },
  };
}

function unary(method: DescMethod, handler: UnaryHandler, log: Log): handleUnaryCall<Buffer, Buffer> {
  return async (call, respond) => {
    const gone = new AbortController();
    const abort = (): void => gone.abort();
    if (call.cancelled) abort();
    call.on("cancelled", abort);
    try {
      const response = await handler(decode(method.input, call.request), { signal: gone.signal });
      const bytes = toBinary(method.output, create(method.output, response));
      respond(null, Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
    } catch (error) {
      respond(statusOf(refusalFor(error, method.name, log)));
    } finally {
      // grpc-js reports every call as cancelled once it has ended.
      call.off("cancelled", abort);
    }
  };
}

function decode(schema: DescMessage, bytes: Buffer): Message {
  try {
    return fromBinary(schema, bytes, { readUnknownFields: false });
  } catch (error) {
    throw invalidRequest(`the request is not a valid ${schema.name}: ${messageOf(error)}`);
  }
}
