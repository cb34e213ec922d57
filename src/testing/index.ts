export type { PushOutcome } from "./push-tasks.js";
export { startTestServer, type TestServer, type TestServerOptions } from "./test-server.js";
