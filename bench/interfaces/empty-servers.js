// An HTTP server and a gRPC server that do no work. A call's first four bytes say how long its response is to be.
// Requests to /push are only counted, and a GET returns how many distinct tasks and bytes have come since the last GET.
import { once } from "node:events";
import { createServer } from "node:http";
import { Server, ServerCredentials } from "@grpc/grpc-js";

const zeros = Buffer.alloc(8 * 2 ** 20);
const responseTo = (request) => zeros.subarray(0, request.readUInt32BE(0));
let pushed = { names: new Set(), bytes: 0 };

const http = createServer((request, response) => {
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    if (request.url !== "/push") return response.end(responseTo(chunks[0]));
    if (request.method === "GET") {
      response.end(JSON.stringify({ tasks: pushed.names.size, bytes: pushed.bytes }));
      pushed = { names: new Set(), bytes: 0 };
      return;
    }
    pushed.names.add(request.headers["x-appengine-taskname"]);
    for (const chunk of chunks) pushed.bytes += chunk.length;
    response.end();
  });
});
http.keepAliveTimeout = 0;
await once(http.listen(0, "127.0.0.1", 2048), "listening");

const unchanged = (bytes) => bytes;
const grpc = new Server({ "grpc.enable_channelz": 0, "grpc.max_receive_message_length": -1 });
grpc.register("/empty", (call, respond) => respond(null, responseTo(call.request)), unchanged, unchanged, "unary");
grpc.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (_error, port) =>
  console.log(`http://127.0.0.1:${http.address().port} 127.0.0.1:${port}`),
);
