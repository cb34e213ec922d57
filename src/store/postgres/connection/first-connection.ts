import { setTimeout as sleep } from "node:timers/promises";
import type pg from "pg";
import { messageOf, SetupError } from "../../../core/errors.js";
import { printable } from "../../../core/text.js";
import type { PostgresAddress } from "./address.js";
import { type Connection, Connector, TooManyConnections } from "./connector.js";
import { RESIZE_MS } from "./pool.js";

/** How long to wait for a free connection slot. Running servers free one each time that they resize their pools. */
const SLOT_WAIT_MS = 3 * RESIZE_MS;
const RETRY_MS = 250;

/**
 * Opens the connection with which a server or a copy starts, and runs `prepare` on it. If either step fails, it throws
 * a `SetupError` and leaves nothing open.
 */
export async function openFirstConnection(
  address: PostgresAddress,
  prepare: (client: pg.Client, connection: Connection) => Promise<void>,
  connector: Connector = new Connector(address.destinations),
): Promise<Connection> {
  let connection: Connection | undefined;
  try {
    connection = await connectWhenFree(connector);
    await prepare(connection.client, connection);
    return connection;
  } catch (error) {
    await connection?.client.end();
    if (error instanceof SetupError) throw error;
    throw new SetupError(`cannot open the store ${address.shown}: ${printable(messageOf(error))}`);
  }
}

async function connectWhenFree(connector: Connector): Promise<Connection> {
  const deadline = performance.now() + SLOT_WAIT_MS;
  for (;;) {
    try {
      return await connector.connect();
    } catch (error) {
      if (!(error instanceof TooManyConnections) || performance.now() > deadline) throw error;
      await sleep(RETRY_MS);
    }
  }
}
