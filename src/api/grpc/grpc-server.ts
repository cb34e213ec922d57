import { once } from "node:events";
import type { SecureContextOptions } from "node:tls";
import type { DescMethod } from "@bufbuild/protobuf";
import { type handleServerStreamingCall, type handleUnaryCall, Server, ServerCredentials } from "@grpc/grpc-js";
import { TaskService } from "../../../gen/leasehold/v1/task_service_pb.js";
import { GRPC_LIMITS } from "../../backpressure/limits.js";
import { serverStopping } from "../../core/errors.js";
import { Cancellation } from "../../core/runtime/cancellation.js";
import { MINUTE, SECOND } from "../../core/time.js";
import { decodeRequest, encodeResponse } from "../codec.js";
import { statusOf } from "../error-info.js";
import { CLOSE_GRACE_MS, cannotListen, hostAndPort, type Listener, type ListenOptions, type Tls } from "../listener.js";
import { type ServedService, type StreamHandler, toServiceError, type UnaryHandler } from "../service.js";
import { callLimits, wideWindows } from "./call-limits.js";
import { Pipeline, type PipelineStream } from "./pipeline.js";
import { authentication, authorizationIn, readGateOf, readGates } from "./read-gate.js";
import { addStandardServices } from "./standard-services.js";

const OPTIONS = {
  "grpc.max_concurrent_streams": GRPC_LIMITS.callsPerConnection,
  // The unit is megabytes. Node's default of 10 would break off a connection that carries large batches.
  "grpc-node.max_session_memory": 256,
  // Keepalive pings find the clients that vanished without closing their connection.
  "grpc.keepalive_time_ms": MINUTE / 2,
  "grpc.keepalive_timeout_ms": 20 * SECOND,
  "grpc.enable_channelz": 0,
} as const;

export async function serveGrpc(services: readonly ServedService[], options: ListenOptions): Promise<Listener> {
  const { host, port, access, tls, health, requestBudget } = options;
  const interceptors = [readGates(requestBudget, [authentication(access), callLimits(), wideWindows()])];
  const server = new Server({ ...OPTIONS, interceptors });
  const unchanged = (bytes: Buffer): Buffer => bytes;
  const pipelines = new Set<Pipeline>();
  for (const { descriptor, handlers, streams } of services) {
    for (const method of descriptor.methods) {
      const path = `/${descriptor.typeName}/${method.name}`;
      if (method === TaskService.method.pipeline) {
        const open = (stream: PipelineStream): void => {
          const pipeline = new Pipeline(stream, handlers, options);
          pipelines.add(pipeline);
          const unwatch = access.onRevoked(authorizationIn(stream.metadata), (error) => pipeline.close(error));
          stream.on("cancelled", unwatch).on("cancelled", () => pipelines.delete(pipeline));
        };
        server.register(path, open, unchanged, unchanged, "bidi");
      } else if (method.methodKind === "server_streaming") {
        const handler = serverStream(method, streams[method.localName] as StreamHandler, options);
        server.register(path, handler, unchanged, unchanged, "serverStream");
      } else {
        const handler = unary(method, handlers[method.localName] as UnaryHandler, options);
        server.register(path, handler, unchanged, unchanged, "unary");
      }
    }
  }
  const descriptors = services.map(({ descriptor }) => descriptor);
  addStandardServices(server, descriptors, health);

  const credentials = tls && new RenewableCredentials(tls);
  const boundPort = await new Promise<number>((resolve, reject) => {
    server.bindAsync(hostAndPort(host, port), credentials ?? ServerCredentials.createInsecure(), (error, bound) =>
      error === null ? resolve(bound) : reject(cannotListen("gRPC", host, port, error)),
    );
  });
  return {
    port: boundPort,
    replaceTls: (renewed) => credentials?.renew(renewed),
    close(): Promise<void> {
      for (const pipeline of pipelines) pipeline.close(serverStopping());
      return new Promise((resolve) => {
        const timer = setTimeout(() => resolve(server.forceShutdown()), CLOSE_GRACE_MS);
        server.tryShutdown(() => resolve(clearTimeout(timer)));
      });
    },
  };
}

function unary(
  method: DescMethod,
  handler: UnaryHandler,
  { health, requestBudget, responseBudget, log }: ListenOptions,
): handleUnaryCall<Buffer, Buffer> {
  return async (call, respond) => {
    const cancellation = new Cancellation();
    if (call.cancelled) cancellation.abort();
    call.on("cancelled", () => cancellation.abort());
    try {
      health.checkStarted();
      const response = await requestBudget.whileHolding(call.request.length, async () => {
        const request = decodeRequest(method.input, call.request);
        const authorization = authorizationIn(call.metadata);
        const context = { signal: cancellation, authorization, requestBytes: call.request.length };
        return encodeResponse(method.output, await handler(request, context));
      });
      if (!call.cancelled) {
        const counter = responseBudget.counterFor(readGateOf(call));
        counter.add(response.length);
        call.on("cancelled", () => counter.remove());
      }
      respond(null, response);
    } catch (error) {
      respond(statusOf(toServiceError(error, method.name, log)));
    }
  };
}

/** Serves a server-streaming method. Writes the handler's responses no faster than the caller reads them. */
function serverStream(
  method: DescMethod,
  handler: StreamHandler,
  { health, log }: ListenOptions,
): handleServerStreamingCall<Buffer, Buffer> {
  return async (stream) => {
    if (stream.cancelled) return;
    const cancelled = new AbortController();
    const { signal } = cancelled;
    stream.on("cancelled", () => cancelled.abort());
    try {
      health.checkStarted();
      const request = decodeRequest(method.input, stream.request);
      for await (const response of handler(request, { signal, authorization: authorizationIn(stream.metadata) })) {
        if (!stream.write(encodeResponse(method.output, response))) await once(stream, "drain", { signal });
      }
      stream.end();
    } catch (error) {
      if (!signal.aborted) stream.emit("error", statusOf(toServiceError(error, method.name, log)));
    }
  };
}

/** The gRPC port's credentials. Unlike those of `createSsl`, they can change while the port is open. */
class RenewableCredentials extends ServerCredentials {
  constructor(tls: Tls) {
    super({ requestCert: tls.clientCa !== undefined }, contextOptionsOf(tls));
  }

  renew(tls: Tls): void {
    this.updateSecureContextOptions(contextOptionsOf(tls));
  }

  _equals(other: ServerCredentials): boolean {
    return other === this;
  }
}

function contextOptionsOf({ cert, key, clientCa }: Tls): SecureContextOptions {
  // The variable is the one that all of gRPC's libraries read.
  return { cert, key, ca: clientCa, ciphers: process.env.GRPC_SSL_CIPHER_SUITES };
}
