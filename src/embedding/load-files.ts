import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createSecureContext } from "node:tls";
import type { Tls } from "../api/listener.js";
import { findAppFiles, loadAppFiles, noFilesIn } from "../config/app-files.js";
import type { Settings } from "../config/setting-table.js";
import { textOf } from "../config/syntax/source.js";
import { messageOf, SetupError } from "../core/errors.js";
import { ANY_HOST } from "../core/push/dispatch-rules.js";
import type { Addresses } from "../core/push/target.js";
import type { AppConfig } from "../core/queues/app-config.js";
import type { Log } from "../core/runtime/log.js";
import { printable } from "../core/text.js";
import { noAddress, Router } from "../push/routing.js";

/**
 * Reads the queue, dispatch and cron files that the settings name. `defaultQueueFile` is used when the settings name
 * neither a queue file nor an app folder.
 */
export async function loadApp(settings: Settings, defaultQueueFile: string | undefined, log: Log): Promise<AppConfig> {
  const { app: folder, queues: queue, dispatch, cron } = settings;
  const files = await loadAppFiles(
    folder === undefined
      ? { queue: queue ?? defaultQueueFile, dispatch, cron }
      : await findAppFiles(folder, { queue, dispatch, cron }),
  );
  const app: AppConfig = Object.assign({}, ...files.map(({ config, isEmpty }) => (isEmpty ? {} : config)));

  for (const warning of files.flatMap(({ warnings }) => warnings)) log.warn({}, warning);
  if (settings.appDomain === undefined && app.dispatch?.some(({ host }) => host !== ANY_HOST)) {
    log.warn({}, "dispatch rules that name a host match nothing without --app-domain");
  }
  if (folder !== undefined) {
    if (files.length === 0) log.warn({}, noFilesIn(folder));
    for (const { kind, path } of files) log.info({}, `the ${kind} file is ${printable(path)}`);
    const router = new Router(addressesOf(settings), app.dispatch);
    for (const target of router.targetsWithoutAddress(app)) log.warn({}, noAddress(target));
  }
  return app;
}

export function addressesOf({ services, appDomain, pushProxy }: Settings): Addresses {
  return { services: new Map(services), appDomain, proxy: pushProxy };
}

/** Reads and checks the TLS files, so that a mistake is reported at once instead of at the next connection. */
export async function loadTls({ tlsCert, tlsKey, tlsClientCa }: Settings): Promise<Tls | undefined> {
  if ((tlsCert ?? tlsKey ?? tlsClientCa) === undefined) return undefined;
  if (tlsCert === undefined || tlsKey === undefined) throw new SetupError("TLS needs both --tls-cert and --tls-key");
  const cert = await readCertificate("--tls-cert", tlsCert);
  const key = await readPem("--tls-key", tlsKey, "a private key in PEM with no passphrase", createPrivateKey);
  const clientCa = tlsClientCa === undefined ? undefined : await readCertificate("--tls-client-ca", tlsClientCa);
  if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) {
    throw new SetupError(`--tls-key ${printable(tlsKey)} is not the key of --tls-cert ${printable(tlsCert)}`);
  }
  try {
    createSecureContext({ cert, key, ca: clientCa });
  } catch (error) {
    throw new SetupError(`--tls-cert ${printable(tlsCert)} cannot be used: ${messageOf(error)}`);
  }
  return { cert, key, clientCa };
}

export function expiryOf({ cert }: Tls): Date {
  return new Date(new X509Certificate(cert).validTo);
}

/** Returns a message if the server's certificate has expired. */
export function expiryProblem(tls: Tls, { tlsCert = "" }: Settings): string | undefined {
  const expiry = expiryOf(tls);
  return expiry < new Date() ? `--tls-cert ${printable(tlsCert)} expired at ${expiry.toISOString()}` : undefined;
}

function readCertificate(flag: string, file: string): Promise<string> {
  return readPem(flag, file, "a certificate in PEM", (pem) => {
    // Every certificate is parsed, because OpenSSL silently skips the rest of a half-written list of authorities.
    const starts = [...pem.matchAll(/^-----BEGIN CERTIFICATE/gm)].map(({ index }) => index);
    return [0, ...starts].map((start) => new X509Certificate(pem.slice(start)));
  });
}

async function readPem(flag: string, file: string, what: string, parse: (pem: string) => unknown): Promise<string> {
  const pem = await readFile(file)
    .then(textOf)
    .catch((error: Error) => {
      throw new SetupError(`${flag} ${printable(file)} cannot be read: ${printable(error.message)}`);
    });
  try {
    parse(pem);
  } catch {
    throw new SetupError(`${flag} ${printable(file)} is not ${what}`);
  }
  return pem;
}
