import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/** The messages with which the database acknowledges a statement's parameters, and the start of a transaction. */
const BIND_COMPLETE = "2\0\0\0\x04";
const BEGIN_COMPLETE = "C\0\0\0\x0aBEGIN\0";

/** The field of an error message that has the code of a deadlock. */
const DEADLOCK_CODE = "C40P01\0";

export type Relay = Awaited<ReturnType<typeof startRelay>>;

type Direction = "sending" | "receiving";

/**
 * Stands between servers and a PostgreSQL on loopback, and delays what the database sends by `delayMs`. It also counts
 * round trips: the times that a server sends something on a connection after it has received something there.
 */
export async function startRelay(store: string, delayMs = 0) {
  const target = new URL(store);
  const sockets = new Set<Socket>();
  const counts = { roundTrips: 0, transactions: 0, statements: 0 };
  let deadlocks = 0;
  let isFrozen = false;
  let freeze: { direction: Direction; bytesLeft: number; resolve(): void } | undefined;

  /** Counts the bytes towards a planned freeze. Once it is reached, nothing more is read from any socket. */
  function countTowardsFreeze(direction: Direction, data: Buffer): void {
    if (freeze?.direction !== direction) return;
    freeze.bytesLeft -= data.length;
    if (freeze.bytesLeft > 0) return;
    isFrozen = true;
    for (const socket of sockets) socket.pause();
    freeze.resolve();
  }

  const server = createServer((near) => {
    if (isFrozen) return void near.destroy();
    const far = connect(Number(target.port || 5432), target.hostname);
    let isWatch = false;
    let hasReceived = true;
    near.on("data", (data) => {
      // A server's watch polls at its own pace, whatever calls are made.
      isWatch ||= data.includes("LISTEN ");
      if (hasReceived && !isWatch) counts.roundTrips++;
      hasReceived = false;
      far.write(data);
      countTowardsFreeze("sending", data);
    });
    const deliver = (data: Buffer) => {
      hasReceived = true;
      if (!isWatch) counts.statements += data.toString("latin1").split(BIND_COMPLETE).length - 1;
      if (data.includes(BEGIN_COMPLETE)) counts.transactions++;
      if (data.includes(DEADLOCK_CODE)) deadlocks++;
      near.write(data);
      countTowardsFreeze("receiving", data);
    };
    far.on("data", (data) => (delayMs > 0 ? setTimeout(deliver, delayMs, data) : deliver(data)));
    for (const socket of [near, far]) {
      sockets.add(socket.setNoDelay());
      socket.on("error", () => {});
      socket.on("close", () => {
        // The server behind the relay runs on and gives up its connections, which a frozen one would not do.
        if (isFrozen) return;
        near.destroy();
        far.destroy();
      });
    }
  }).listen(0, "127.0.0.1");
  await once(server, "listening");

  const relayed = new URL(store);
  relayed.host = `127.0.0.1:${(server.address() as AddressInfo).port}`;
  return {
    store: relayed.href,
    /** These are for the benchmark. Work in the background adds to them at any time, so no test can rely on them. */
    counts,
    deadlocks: () => deadlocks,
    /** Resolves once the server looks frozen to the database, after it has sent or received `bytes` more. */
    freezeWhile: (direction: Direction, bytes: number) =>
      new Promise<void>((resolve) => {
        freeze = { direction, bytesLeft: bytes, resolve };
      }),
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
