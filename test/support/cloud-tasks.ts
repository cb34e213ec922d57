import { credentials } from "@grpc/grpc-js";
import { expect, onTestFinished } from "vitest";

// Left alone, Google's libraries look for credentials, and ask the cloud's metadata address for them.
process.env.METADATA_SERVER_DETECTION = "none";
const { v2, v2beta2 } = await import("@google-cloud/tasks");
const { PassThroughClient } = await import("google-auth-library");

export const LOCATION = "projects/demo/locations/here";

export const queuePath = (queue: string): string => `${LOCATION}/queues/${queue}`;
export const taskPath = (queue: string, task: string): string => `${queuePath(queue)}/tasks/${task}`;

function optionsFor(address: string) {
  const { hostname, port } = new URL(`http://${address}`);
  return {
    apiEndpoint: hostname,
    port: Number(port),
    sslCreds: credentials.createInsecure(),
    authClient: new PassThroughClient(),
    projectId: "demo",
  };
}

/** Google's own v2 client, for the server at `host:port`. It closes when the test ends. */
export function cloudTasks(address: string) {
  const client = new v2.CloudTasksClient(optionsFor(address));
  onTestFinished(() => client.close());
  return client;
}

/** The same for v2beta2, which has the pull calls. */
export function cloudTasksBeta(address: string) {
  const client = new v2beta2.CloudTasksClient(optionsFor(address));
  onTestFinished(() => client.close());
  return client;
}

/** Expects a call to fail with this status code, and with `words` in its message. */
export async function refused(call: Promise<unknown>, code: number, words: string): Promise<void> {
  await expect(call).rejects.toMatchObject({ code, details: expect.stringContaining(words) });
}
