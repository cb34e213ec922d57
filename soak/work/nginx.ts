import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { end, run, scratchFolder, until } from "../../test/support/children.js";
import { NGINX, nginxArguments, nginxConfig } from "../../test/support/nginx-command.js";
import { freePort } from "../../test/support/postgres-instance.js";

export interface Proxy {
  readonly address: string;
  stop(): Promise<void>;
}

/** Puts nginx in front of `upstreams`. Without nginx, callers get the first upstream's own address. */
export async function startNginx(upstreams: readonly string[]): Promise<Proxy> {
  if (NGINX === undefined) return { address: upstreams[0], stop: async () => {} };
  const [folder, address] = [scratchFolder(), `127.0.0.1:${await freePort()}`];
  const httpBlock = `
    upstream leasehold { ${upstreams.map((upstream) => `server ${upstream} max_fails=0;`).join(" ")} }
    server { listen ${address} http2; location / { grpc_pass leasehold; } }`;
  // It runs as one process, so that killing it leaves no worker process behind.
  const config = nginxConfig("master_process off; error_log stderr emerg;", httpBlock);
  writeFileSync(join(folder, "nginx.conf"), config);
  const child = run(NGINX, nginxArguments(folder), folder);
  // nginx writes this file after it has begun to listen.
  await until(() => existsSync(join(folder, "nginx.pid")), 20_000);
  return { address, stop: () => end(child) };
}
