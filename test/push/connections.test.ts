import { once } from "node:events";
import { ClientRequest } from "node:http";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { MIB } from "../../src/core/limits.js";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { MINUTE, SECOND } from "../../src/core/time.js";
import { Connections, type HttpRequest } from "../../src/push/connections.js";
import type { SendResult } from "../../src/push/outcome.js";
import { Sender } from "../../src/push/sender.js";
import { EMPTY_200, type RawBehaviour, type RawRig, startRawPush } from "../support/raw-app.js";
import { bytes } from "../support/rpc.js";

const CLOSED = "0 the connection closed";

/** Returns a rig whose server has one idle connection to the app, and whose app has seen no request yet. */
async function withIdleConnection(behaviour: RawBehaviour): Promise<RawRig & { reuses(): boolean[] }> {
  const push = await startRawPush(({ socket }) => socket.write(EMPTY_200));
  await push.attempt();
  push.app.behaviour = behaviour;
  return { ...push, reuses: () => push.app.requests.slice(1).map(({ isReused }) => isReused) };
}

describe("a request is sent once more, uncounted, on a new connection", () => {
  test.each(["destroy", "resetAndDestroy"] as const)("if the app drops its idle connection: %s", async (drop) => {
    const push = await withIdleConnection(({ socket, isReused }) =>
      isReused ? socket[drop]() : socket.write(EMPTY_200),
    );
    expect(await push.attempt({ payload: bytes("whole"), retry: { taskRetryLimit: 0 } })).toBe("delivered");
    expect(push.reuses()).toEqual([true, false]);
    expect(push.app.requests.at(-1)?.text).toMatch(/TaskRetryCount: 0\r\n.*\r\n\r\nwhole$/s);
  });

  test("even if other idle connections are there, which may be as dead", async () => {
    const push = await startRawPush(() => {
      if (push.app.requests.length === 3) for (const { socket } of push.app.requests) socket.write(EMPTY_200);
    });
    await push.enqueueMany(3);
    push.app.behaviour = ({ socket, isReused }) => (isReused ? socket.destroy() : socket.write(EMPTY_200));
    expect(await push.attempt()).toBe("delivered");
    expect(push.app.requests.slice(3).map(({ isReused }) => isReused)).toEqual([true, false]);
  });

  test("but not a third time", async () => {
    const push = await withIdleConnection(({ socket }) => socket.end());
    expect(await push.attempt({ name: "dropped" })).toBe(CLOSED);
    expect(push.reuses()).toEqual([true, false]);
    expect((await push.task("dropped")).attempts).toBe(1);
  });
});

describe("a request is not sent once more", () => {
  test("if its connection was new", async () => {
    const push = await startRawPush(({ socket }) => socket.end());
    expect(await push.attempt()).toBe(CLOSED);
    expect(push.app.requests).toHaveLength(1);
  });

  test.each(["H", "HTTP/1.1 100 Continue\r\n\r\n"])("if the app had written %j", async (text) => {
    const push = await withIdleConnection(({ socket }) => socket.end(text));
    expect(await push.attempt()).toBe(CLOSED);
    expect(push.reuses()).toEqual([true]);
  });

  test("if the app had worked on it for a while", async () => {
    const push = await withIdleConnection(() => {});
    const { socket } = await push.open();
    await push.server.advance(SECOND + 1);
    socket.end();
    expect(await push.resultOf("open")).toBe(CLOSED);
    expect(push.reuses()).toEqual([true]);
  });

  test("if the server hung up because it stopped", async () => {
    const push = await withIdleConnection(() => {});
    const closed = once((await push.open()).socket, "close");
    await push.server.stop();
    await closed;
    push.app.behaviour = ({ socket }) => socket.write(EMPTY_200);
    await push.server.restart();
    expect(await push.resultOf("open")).toBe("delivered");
    expect(push.reuses()).toEqual([true, false]);
  });
});

describe("an app's Keep-Alive header", () => {
  const hinting = (seconds: number) => EMPTY_200.replace("\r\n", `\r\nKeep-Alive: timeout=${seconds}, max=100\r\n`);

  test.each([
    [1, false],
    [2, true],
  ])("of %d s lets the next request reuse the connection: %s", async (seconds, isReused) => {
    const push = await startRawPush(({ socket }) => socket.write(hinting(seconds)));
    await push.attempt();
    await push.attempt();
    expect(push.app.requests[1]?.isReused).toBe(isReused);
  });

  test.each([
    [2, 1],
    [75, 4],
  ])("of %d s keeps the connection for %d s", async (seconds, keptSeconds) => {
    const post = await requestToApp("http", (socket) => socket.once("data", () => socket.write(hinting(seconds))));
    const request = pooledSender()(post);
    await once(request, "close");
    expect(request.socket?.timeout).toBe(keptSeconds * SECOND);
  });
});

/** Starts an app that handles its connections itself, and returns a POST to it. */
async function requestToApp(scheme: string, onConnection: (socket: Socket) => void): Promise<HttpRequest> {
  const listener = createServer((socket) => {
    onTestFinished(() => void socket.destroy());
    onConnection(socket.on("error", () => {}));
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void listener.close());
  const destination = { origin: `${scheme}://127.0.0.1:${(listener.address() as AddressInfo).port}`, path: "/" };
  return { destination, proxy: undefined, method: "POST", headers: {}, body: new Uint8Array() };
}

/** Sends one request with a `Sender` alone, for what a task cannot bring about on loopback. */
async function sendTo(scheme: string, onConnection: (socket: Socket) => void, body = new Uint8Array()) {
  const request = await requestToApp(scheme, onConnection);
  const sender = new Sender(new ManualClock());
  onTestFinished(() => sender.close());
  return new Promise<SendResult>((resolve) =>
    sender.send({ ...request, body, deadlineMs: MINUTE, checkLease: () => true, onStart() {} }, resolve),
  );
}

/** Returns a function that starts requests on the connections of one pool. */
function pooledSender() {
  const pool = new Connections(new ManualClock());
  onTestFinished(() => pool.destroy());
  return (request: HttpRequest) =>
    pool
      .prepare(request, new AbortController())
      .on("error", () => {})
      .end();
}

describe("an idle connection", () => {
  /** Makes one request, and returns both ends of the connection that it leaves idle. */
  async function idleConnection() {
    const sockets: Socket[] = [];
    const post = await requestToApp("http", (socket) => sockets.push(socket.on("data", () => socket.write(EMPTY_200))));
    const send = pooledSender();
    const isReused = async (destination = post.destination) => {
      const request = send({ ...post, destination });
      await once(request, "close");
      return request.reusedSocket;
    };
    const first = send(post);
    await once(first, "close");
    return { serverEnd: first.socket as Socket, appEnd: sockets[0] as Socket, destination: post.destination, isReused };
  }

  test("serves the next request, but not one with another Host header", async () => {
    const { destination, isReused } = await idleConnection();
    expect(await isReused({ ...destination, host: "other.test" })).toBe(false);
    expect(await isReused()).toBe(true);
  });

  test("is closed if the app writes to it", async () => {
    const { appEnd, isReused } = await idleConnection();
    appEnd.write(EMPTY_200);
    await once(appEnd, "close");
    expect(await isReused()).toBe(false);
  });

  test("is closed after 4 seconds", async () => {
    const { serverEnd, appEnd, isReused } = await idleConnection();
    expect(serverEnd.timeout).toBe(4 * SECOND);
    // Fake timers do not reach a socket's timer, so the test shortens it.
    serverEnd.setTimeout(1);
    await once(appEnd, "close");
    expect(await isReused()).toBe(false);
  });

  test("keeps nothing of its last request in memory", async () => {
    const { serverEnd } = await idleConnection();
    expect(Object.values(serverEnd).filter((value) => value instanceof ClientRequest)).toEqual([]);
  });
});

test("a busy connection is replaced within a minute, so that its host is looked up again", async () => {
  const push = await withIdleConnection(({ socket }) => socket.write(EMPTY_200));
  for (let step = 0; step < 4; step++) {
    await push.advance(10 * SECOND);
    expect(await push.attempt()).toBe("delivered");
  }
  expect(push.reuses()).toEqual([true, true, true, false]);
});

test("a connection is not closed for its silence while a request runs", async () => {
  let appEnd: Socket | undefined;
  const post = await requestToApp("http", (socket) => {
    appEnd = socket;
  });
  const request = pooledSender()(post);
  const [serverEnd] = await once(request, "socket");
  await expect.poll(() => appEnd).toBeDefined();
  await once(serverEnd.setTimeout(1), "timeout");
  appEnd?.write(EMPTY_200);
  expect(await once(request, "response")).toMatchObject([{ statusCode: 200 }]);
});

describe("a response that comes before the payload was read", () => {
  /** A task's 1 MiB would fit into the buffers of a loopback connection, as it does not on a real network. */
  const payload = new Uint8Array(32 * MIB);
  const TOO_LARGE = "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n";
  const respondEarly = (response: string, then: (socket: Socket) => void) => (socket: Socket) =>
    socket.once("data", () => socket.pause().write(response, () => then(socket)));

  test.each([
    [200, EMPTY_200],
    [413, TOO_LARGE],
  ])("counts as %d, although the app then resets the connection", async (status, response) => {
    const app = respondEarly(response, (socket) => socket.resetAndDestroy());
    expect(await sendTo("http", app, payload)).toMatchObject({ response: { status }, fault: undefined });
  });

  test("is read although the reset has already made a write fail", async () => {
    const sockets: Socket[] = [];
    const post = await requestToApp("http", (socket) =>
      sockets.push(socket.once("data", () => socket.write(EMPTY_200))),
    );
    const send = pooledSender();
    await once(send(post), "close");
    // The request is written right after this event, so it meets the reset before anything has been read.
    const request = send({ ...post, body: payload }).on("socket", () => {
      sockets[0]?.write(TOO_LARGE);
      sockets[0]?.resetAndDestroy();
    });
    expect(await once(request, "response")).toMatchObject([{ statusCode: 413 }]);
  });

  test("ends the attempt at once if it is a refusal", async () => {
    const app = respondEarly(TOO_LARGE, () => {});
    expect(await sendTo("http", app, payload)).toMatchObject({ response: { status: 413 }, fault: undefined });
  });

  test("does not cut the payload short if it is a 200", async () => {
    let received: Promise<number> | undefined;
    const app = respondEarly(EMPTY_200, (socket) => {
      received = once(socket.resume(), "close").then(() => socket.bytesRead);
    });
    expect(await sendTo("http", app, payload)).toMatchObject({ response: { status: 200 }, fault: undefined });
    expect(await received).toBeGreaterThan(payload.length);
  });
});

describe("after 10 seconds", () => {
  function withFakeTimers(): void {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    onTestFinished(() => void vi.useRealTimers());
  }

  test("a connection that is not yet made fails, whatever the deadline", async () => {
    withFakeTimers();
    const result = await sendTo("https", (socket) => socket.once("data", () => vi.advanceTimersByTime(10 * SECOND)));
    expect(result).toEqual({
      response: undefined,
      hadNoConnection: true,
      fault: expect.stringMatching(/^no connection within 10/),
    });
  });

  test("a connection that was made goes on", async () => {
    withFakeTimers();
    const result = await sendTo("http", (socket) =>
      socket.once("data", () => {
        vi.advanceTimersByTime(MINUTE);
        socket.write(EMPTY_200);
      }),
    );
    expect(result).toMatchObject({ response: { status: 200 }, fault: undefined });
  });
});
