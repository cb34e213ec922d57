import { connect } from "node:http2";
import { Pool } from "undici";

/** Carries the bytes of one call, and resolves with those of the response. It costs the caller as little as it can. */
export interface Wire {
  call(path: string, body: Buffer, method?: "GET" | "POST" | "DELETE"): Promise<Buffer>;
  close(): void;
}

export const CALLERS = 64;

export function httpWire(url: string, headers: Record<string, string>): Wire {
  const pool = new Pool(url, { connections: CALLERS });
  return {
    async call(path, body, method = "POST") {
      const response = await pool.request({ path, method, headers, body: method === "POST" ? body : undefined });
      const bytes = Buffer.from(await response.body.arrayBuffer());
      if (response.statusCode !== 200) throw new Error(`${path}: ${bytes}`);
      return bytes;
    },
    close: () => void pool.destroy(),
  };
}

const GRPC_PREFIX_BYTES = 5;

export function grpcWire(address: string): Wire {
  const session = connect(`http://${address}`, { maxSessionMemory: 1000 });
  return {
    call: (path, body) =>
      new Promise((resolve, reject) => {
        const prefix = Buffer.alloc(GRPC_PREFIX_BYTES);
        prefix.writeUInt32BE(body.length, 1);
        const chunks: Buffer[] = [];
        session
          .request({ ":method": "POST", ":path": path, "content-type": "application/grpc", te: "trailers" })
          .on(
            "response",
            (headers) => headers["grpc-message"] && reject(new Error(`${path}: ${headers["grpc-message"]}`)),
          )
          .on("data", (chunk: Buffer) => chunks.push(chunk))
          .on("error", reject)
          .on("trailers", ({ "grpc-status": status, "grpc-message": message }) => {
            if (status !== "0") reject(new Error(`${path}: ${message}`));
          })
          .on("end", () => resolve(Buffer.concat(chunks).subarray(GRPC_PREFIX_BYTES)))
          .end(Buffer.concat([prefix, body]));
      }),
    close: () => session.destroy(),
  };
}

/** Notes the calls of a run, so that the same bytes can then be exchanged with an empty handler. */
export class Recording {
  readonly #calls: { body: Buffer; responseBytes: number }[] = [];
  #empty: Wire | undefined;
  #open = 0;
  #mostOpen = 0;

  /** Returns `wire` with its calls noted. `empty` leads to the empty handler of the same protocol. */
  on(wire: Wire, empty: Wire): Wire["call"] {
    this.#empty = empty;
    return async (path, body, method) => {
      this.#mostOpen = Math.max(this.#mostOpen, ++this.#open);
      const response = await wire.call(path, body, method);
      this.#open--;
      this.#calls.push({ body: body.length < 4 ? Buffer.alloc(4) : body, responseBytes: response.length });
      return response;
    };
  }

  async replay(): Promise<void> {
    await inParallel(this.#calls, this.#mostOpen, async ({ body, responseBytes }) => {
      body.writeUInt32BE(responseBytes);
      const response = await this.#empty?.call("/empty", body);
      if (response?.length !== responseBytes) throw new Error("the empty handler's response has the wrong length");
    });
  }
}

export async function inParallel<Item>(
  items: readonly Item[],
  callers: number,
  work: (item: Item) => Promise<unknown>,
): Promise<void> {
  const left = items.values();
  const caller = async (): Promise<void> => {
    for (const item of left) await work(item);
  };
  await Promise.all(Array.from({ length: callers }, caller));
}
