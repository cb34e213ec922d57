// Just enough gRPC for the demo: each unary RPC of a service as an async function.
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { Client, credentials } from "@grpc/grpc-js";
import { QueueService } from "../../dist/gen/leasehold/v1/queue_service_pb.js";
import { TaskService } from "../../dist/gen/leasehold/v1/task_service_pb.js";

export function connect(address) {
  const channel = new Client(address, credentials.createInsecure());
  const call = (method, request) =>
    new Promise((resolve, reject) => {
      channel.makeUnaryRequest(
        `/${method.parent.typeName}/${method.name}`,
        (fields) => Buffer.from(toBinary(method.input, create(method.input, fields))),
        (bytes) => fromBinary(method.output, bytes),
        request,
        (error, response) => (error ? reject(error) : resolve(response)),
      );
    });
  const methods = [...TaskService.methods, ...QueueService.methods];
  return {
    ...Object.fromEntries(methods.map((method) => [method.localName, (request) => call(method, request)])),
    close: () => channel.close(),
  };
}
