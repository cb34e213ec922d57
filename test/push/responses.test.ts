import { once } from "node:events";
import type { Socket } from "node:net";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { HttpMethod, TaskState } from "../../gen/leasehold/v1/task_pb.js";
import { MIB } from "../../src/core/limits.js";
import { HOUR, MINUTE, SECOND } from "../../src/core/time.js";
import { progressAfter } from "../../src/push/outcome.js";
import { clientOf } from "../support/client.js";
import { EMPTY_200, type RawBehaviour, startRawPush } from "../support/raw-app.js";
import { epochMs, seconds } from "../support/rpc.js";
import { START } from "../support/server.js";

/** The status line and the headers of a response. */
const head = (status: number, ...headers: string[]) => [`HTTP/1.1 ${status} Text`, ...headers, "", ""].join("\r\n");
const CHUNKED = "Transfer-Encoding: chunked";
const [CHUNK, LAST_CHUNK] = ["4\r\nstep\r\n", "0\r\n\r\n"];
const BROKE_OFF = "0 the connection closed (HTTP 200 had begun, but did not end)";

const writes =
  (text: string): RawBehaviour =>
  ({ socket }) =>
    socket.write(text);
const writesAndCloses =
  (text: string): RawBehaviour =>
  ({ socket }) =>
    socket.end(text);

function writeForEver(socket: Socket, text: string): void {
  socket.write(text, (error) => error || setImmediate(writeForEver, socket, text));
}

describe("a task is delivered in one run", () => {
  test.each([
    ["after a 100 that was not asked for", head(100) + EMPTY_200],
    ["after several 1xx", head(100) + head(102) + head(103, "Link: </a.css>") + head(100) + EMPTY_200],
    ["by lines that end without a carriage return", "HTTP/1.1 200 OK\nContent-Length: 0\n\n"],
    ["by a status with no text", "HTTP/1.1 200\r\nContent-Length: 0\r\n\r\n"],
    ["by a folded header", head(200, "A: b", " c", "Content-Length: 0")],
    ["by a header with a control character", head(200, "Set-Cookie: a=\x01", "Content-Length: 0")],
    ["by 100 KB of headers", head(200, `Set-Cookie: a=${"b".repeat(100_000)}`, "Content-Length: 0")],
    ["by an offer to upgrade", head(200, "Upgrade: h2,h2c", "Connection: Upgrade", "Content-Length: 0")],
    ["by chunks with a Content-Length", head(200, CHUNKED, "Content-Length: 4") + CHUNK + LAST_CHUNK],
    ["by a padded chunk size", `${head(200, CHUNKED)}4  \r\nstep\r\n${LAST_CHUNK}`],
    ["by a body that is longer than its Content-Length", `${head(200, "Content-Length: 4")}café au lait`],
    ["by a 204 with a Content-Length", head(204, "Content-Length: 5")],
    ["by a 204 with a body", `${head(204, "Content-Length: 5")}hello`],
    ["by a 200 with a second response behind it", EMPTY_200 + head(500, "Content-Length: 0")],
  ])("%s", async (_, response) => {
    const push = await startRawPush(writes(response));
    expect([await push.attempt(), await push.attempt()]).toEqual(["delivered", "delivered"]);
    expect(push.app.requests).toHaveLength(2);
  });

  test("by an HTTP/1.0 response that ends by closing, even after a 100", async () => {
    const push = await startRawPush(writesAndCloses("HTTP/1.0 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\n\r\ndone"));
    expect(await push.attempt()).toBe("delivered");
  });

  test.each([
    ["HEAD", HttpMethod.HEAD, 200],
    ["204", HttpMethod.POST, 204],
  ])("if the body of an earlier %s response comes late", async (_, method, status) => {
    const push = await startRawPush(writes(head(status, "Content-Length: 5")));
    expect(await push.attempt({ method })).toBe("delivered");
    push.app.behaviour = ({ socket, isReused }) => socket.write(isReused ? `hello${EMPTY_200}` : EMPTY_200);
    expect(await push.attempt()).toBe("delivered");
  });
});

describe("a 2xx", () => {
  test("is read to its end, however slowly it comes", async () => {
    const push = await startRawPush(writes(head(200, CHUNKED) + CHUNK));
    const { socket } = await push.open();
    for (let step = 0; step < 8; step++) {
      await push.server.advance(MINUTE);
      socket.write(CHUNK);
      expect(await push.task("open")).toMatchObject({ state: TaskState.LEASED, attempts: 0 });
    }
    socket.write(LAST_CHUNK);
    expect(await push.resultOf("open")).toBe("delivered");
    expect(push.app.requests).toHaveLength(1);
  });

  test.each([
    ["before its last chunk", head(200, CHUNKED) + CHUNK],
    ["before its Content-Length", `${head(200, "Content-Length: 9")}step`],
  ])("that breaks off %s is a failure", async (_, response) => {
    const push = await startRawPush(writesAndCloses(response));
    expect(await push.attempt()).toBe(BROKE_OFF);
  });

  test("that should end by closing, but is reset, is a failure", async () => {
    const push = await startRawPush(writes("HTTP/1.0 200 OK\r\n\r\nstep"));
    (await push.open()).socket.resetAndDestroy();
    expect(await push.resultOf("open")).toMatch(/^0 read ECONNRESET \(HTTP 200 had begun/);
  });

  test("that broke off is no response, in the headers of the retry", async () => {
    const push = await startRawPush(writesAndCloses(head(200, CHUNKED)));
    await push.attempt();
    await push.advance(100);
    expect(push.app.requests[1]?.text.split("\r\n")).toEqual(
      expect.arrayContaining([
        "X-AppEngine-TaskRetryCount: 1",
        "X-AppEngine-TaskExecutionCount: 0",
        "X-AppEngine-TaskPreviousResponse: 0",
        "X-AppEngine-TaskRetryReason: Instance Unavailable",
      ]),
    );
  });

  test("that has not ended at the deadline is a failure, and the server hangs up", async () => {
    const push = await startRawPush(writes(head(200, CHUNKED) + CHUNK));
    const closed = once((await push.open({ dispatchDeadline: seconds(5) })).socket, "close");
    await push.server.advance(5 * SECOND - 1);
    expect((await push.task("open")).state).toBe(TaskState.LEASED);
    await push.server.advance(1);
    await closed;
    expect(await push.resultOf("open")).toMatch(/^0 no answer within the dispatch deadline .*HTTP 200 had begun/);
  });

  test.each([
    [32 * MIB, "delivered"],
    [32 * MIB + 1, "0 the response was longer than 32 MiB (HTTP 200 had begun, but did not end)"],
  ])("of %d bytes: %s", async (size, result) => {
    const push = await startRawPush(writes(head(200, `Content-Length: ${size}`) + "x".repeat(size)));
    expect(await push.attempt()).toBe(result);
  });

  test("that is still coming when the server stops is sent again, uncounted", async () => {
    const push = await startRawPush(writes(head(200, CHUNKED) + CHUNK));
    await push.open();
    push.app.behaviour = writes(EMPTY_200);
    await push.server.restart();
    expect(await push.resultOf("open")).toBe("delivered");
    const [first, second] = push.app.requests.map(({ text }) => text);
    expect(second).toBe(first);
  });

  test("that breaks off fails a cron run", async () => {
    const cron = JSON.stringify({ cron: [{ url: "/report", schedule: "every 1 hours synchronized" }] });
    const push = await startRawPush(writesAndCloses(head(200, CHUNKED) + CHUNK), { cron });
    await push.advance(HOUR);
    const [job] = await clientOf(push.server.address).listCronJobs();
    expect(`${job?.lastRun?.httpStatus} ${job?.lastRun?.outcome}`).toBe(BROKE_OFF);
  });
});

describe("any other status counts", () => {
  test("with its Retry-After, if its body breaks off", async () => {
    const push = await startRawPush(writesAndCloses(`${head(503, "Retry-After: 60", "Content-Length: 99")}busy`));
    expect(await push.attempt({ name: "busy" })).toBe("503 HTTP 503: busy");
    expect(epochMs((await push.task("busy")).spec?.eta)).toBe(START + MINUTE);
  });

  test.each([
    ["120.0", 120],
    ["1.5", 1.5],
    ["0120", 120],
    ["120s", 120],
    ["120, 120", 120],
    ["Fri, 01 Jan 2100 00:00:00 GMT", 3600],
    ["Sun, 06 Nov 1994 08:49:37 GMT", 0.1],
    ["in 2100", 0.1],
    ["", 0.1],
  ])("with Retry-After: %s, as a wait of %d s", async (header, wait) => {
    const push = await startRawPush(writes(head(503, `Retry-After: ${header}`, "Content-Length: 0")));
    await push.attempt({ name: "busy" });
    expect(epochMs((await push.task("busy")).spec?.eta)).toBe(START + wait * SECOND);
  });

  test.each([
    "Sunday, 06-Nov-44 08:49:37 GMT",
    "Sun Nov  6 08:49:37 2044",
    "Sun, 06 Nov 2044 09:49:37 +0100",
    "2044-11-06T08:49:37.000Z",
    "2044-11-06 08:49:37",
  ])("with Retry-After: %s, in any time zone", (header) => {
    vi.stubEnv("TZ", "Asia/Tokyo");
    onTestFinished(() => void vi.unstubAllEnvs());
    const response = { status: 429, headers: { "retry-after": header }, bodyStart: Buffer.alloc(0) };
    const now = Date.UTC(2044, 10, 6, 8, 48, 37);
    expect(progressAfter({ response, fault: undefined }, now, now)).toMatchObject({ retryAfterMs: MINUTE });
  });

  test("as permanent, if a proxy has repeated the header that says so", async () => {
    const givesUp = "X-Leasehold-Permanent-Failure: True";
    const push = await startRawPush(writes(head(400, givesUp, givesUp, "Content-Length: 0")));
    await push.attempt({ name: "hopeless" });
    expect((await push.task("hopeless")).state).toBe(TaskState.FAILED);
  });

  test("if its body never ends", async () => {
    const push = await startRawPush(({ socket }) => {
      socket.write(head(500));
      writeForEver(socket, "x".repeat(MIB));
    });
    expect(await push.attempt()).toBe(`500 HTTP 500: ${"x".repeat(200)}`);
  });

  test("if its body stalls until the deadline", async () => {
    const push = await startRawPush(writes(head(500, CHUNKED) + CHUNK));
    await push.open();
    await push.server.advance(10 * MINUTE);
    expect(await push.resultOf("open")).toBe("500 HTTP 500: step");
  });

  test("at once, if it is a 304 with a Content-Length", async () => {
    const push = await startRawPush(writes(head(304, "Content-Length: 5")));
    expect(await push.attempt()).toBe("304 HTTP 304");
  });

  test("with the start of its body in whole characters, however the body was split", async () => {
    const body = Buffer.from("€".repeat(100));
    const push = await startRawPush(({ socket }) => {
      socket.write(head(500, `Content-Length: ${body.length}`));
      socket.write(body.subarray(0, 4));
    });
    (await push.open()).socket.write(body.subarray(4));
    expect(await push.resultOf("open")).toBe(`500 HTTP 500: ${"€".repeat(66)}`);
  });
});

describe("an attempt fails, with a cause", () => {
  test.each([
    ["if only a 100 comes", head(100), /^0 the connection closed$/],
    ["if the app switches protocols", head(101, "Upgrade: x", "Connection: upgrade"), /^0 the connection closed$/],
    ["if the status is 000", "HTTP/1.1 000 None\r\nContent-Length: 0\r\n\r\n", /^0 the response had no valid status$/],
    ["if two lengths disagree", head(200, "Content-Length: 0", "Content-Length: 1"), /^0 .*Content-Length/],
  ])("%s", async (_, response, result) => {
    const push = await startRawPush(writesAndCloses(response));
    expect(await push.attempt()).toMatch(result);
  });

  test("if 1xx responses never end", async () => {
    const push = await startRawPush(({ socket }) => writeForEver(socket, head(103, `Link: ${"x".repeat(100_000)}`)));
    expect(await push.attempt()).toBe("0 the response was longer than 32 MiB");
  });
});
