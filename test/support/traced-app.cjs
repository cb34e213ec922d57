// A web app with OpenTelemetry's SDK, and its automatic instrumentation of HTTP and gRPC. It prints its spans as JSON.
const { GrpcInstrumentation } = require("@opentelemetry/instrumentation-grpc");
const { HttpInstrumentation } = require("@opentelemetry/instrumentation-http");
const { NodeTracerProvider, SimpleSpanProcessor } = require("@opentelemetry/sdk-trace-node");

const exporter = {
  export(spans, done) {
    for (const span of spans) {
      const { traceId, spanId } = span.spanContext();
      const name = span.attributes["url.path"] ?? span.attributes["http.target"] ?? span.name;
      console.log(JSON.stringify({ name, traceId, spanId, parentId: span.parentSpanContext?.spanId }));
    }
    done({ code: 0 });
  },
};
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
provider.register();
for (const Instrumentation of [GrpcInstrumentation, HttpInstrumentation]) new Instrumentation();

const grpc = require("@grpc/grpc-js");
const { createServer } = require("node:http");
const { setTimeout: sleep } = require("node:timers/promises");
const { Leasehold } = require("leasehold/client");

// Shows which orders share a message.
const { makeBidiStreamRequest } = grpc.Client.prototype;
grpc.Client.prototype.makeBidiStreamRequest = function (path, serialize, ...rest) {
  function noting(message) {
    const orders = String(message).match(/order-\d/g);
    if (orders) console.error(`sent together: ${orders.length}`);
    return serialize(message);
  }
  return makeBidiStreamRequest.call(this, path, noting, ...rest);
};

const client = new Leasehold();
client.stopOnSignals();
const waitingOrders = [];

const ROUTES = {
  /** Each order waits until there are three, so that their tasks are enqueued in one turn. */
  async order(id) {
    await new Promise((resolve) => {
      if (waitingOrders.push(resolve) === 3) for (const resume of waitingOrders) resume();
    });
    await client.queue("pdf").enqueue({ name: `order-${id}` });
  },
  mail() {},
  /** Polls, renews a lease, waits, and makes a unary call. */
  async work() {
    const jobs = client.queue("jobs");
    jobs.work(() => sleep(2500));
    await jobs.run();
    await jobs.get();
  },
  /** The application's own use of gRPC, which the instrumentation must still see. */
  async health() {
    const own = new grpc.Client(process.env.LEASEHOLD_ADDRESS, grpc.credentials.createInsecure());
    const same = (bytes) => bytes;
    await new Promise((resolve) =>
      own.makeUnaryRequest(
        "/grpc.health.v1.Health/Check",
        same,
        same,
        Buffer.alloc(0),
        new grpc.Metadata(),
        {},
        resolve,
      ),
    );
  },
};

const server = createServer(async (request, response) => {
  const [, route, id] = request.url.split("/");
  await ROUTES[route](id);
  response.end();
}).listen(0, "127.0.0.1", () => console.error(`listening on http://127.0.0.1:${server.address().port}`));
