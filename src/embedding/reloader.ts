import type { Tls } from "../api/listener.js";
import { SETTINGS, type Settings } from "../config/setting-table.js";
import { messageOf, SetupError } from "../core/errors.js";
import type { AppConfig } from "../core/queues/app-config.js";
import type { Log } from "../core/runtime/log.js";
import type { RunningServer } from "../server.js";
import { addressesOf, expiryOf, expiryProblem, loadTls } from "./load-files.js";

type SettingName = keyof typeof SETTINGS;

const DESTINATIONS = ["services", "allowUrls", "pushProxy"] as const;
const TLS_FILES = ["tlsCert", "tlsKey", "tlsClientCa"] as const;

interface ReloaderOptions {
  readonly server: RunningServer;
  /** The settings that the server started with. */
  readonly settings: Settings;
  /** The content of the TLS files that the server started with. */
  readonly tls: Tls | undefined;
  readonly log: Log;
  loadApp(settings: Settings): Promise<AppConfig>;
}

/**
 * Brings a running server up to date with its files, in three steps: the settings, the TLS files, and the queue,
 * dispatch and cron files. A step with a bad file changes nothing. The order matters: a mistake in another file must
 * not keep a revoked token valid, nor a certificate that is about to expire.
 */
export class Reloader {
  readonly #options: ReloaderOptions;
  /** The settings that are in force. */
  #settings: Settings;
  #tls: Tls | undefined;

  constructor(options: ReloaderOptions) {
    this.#options = options;
    this.#settings = options.settings;
    this.#tls = options.tls;
  }

  /** Rejects with the causes of all the steps that failed. It must not be called while a reload is running. */
  reload(): Promise<void> {
    // A new service has its address before it has the queue that protects it, and tasks may be waiting for that address.
    return this.#options.server.holdPushesDuring(() => this.#reloadAll());
  }

  async #reloadAll(): Promise<void> {
    const failures: { cause: unknown; message: string }[] = [];
    const attempt = async (step: Promise<void>, kept: string): Promise<boolean> => {
      try {
        await step;
        return true;
      } catch (cause) {
        failures.push({ cause, message: `${messageOf(cause)}\nthe running ${kept} stay` });
        return false;
      }
    };
    const app = "queues, dispatch rules and cron jobs";
    const before = this.#settings;
    const hasSettings = await attempt(this.#reloadSettings(), `settings, ${app}`);
    await attempt(this.#reloadTls(), "TLS certificates");
    // The app's files wait for the settings, because they may send tasks to a service that only the new settings have.
    if (hasSettings && !(await attempt(this.#reloadApp(), app))) this.#withdrawNewServices(before);
    if (failures.length === 0) return;
    throw new SetupError(failures.map(({ message }) => message).join("\n"), { cause: failures[0]?.cause });
  }

  async #reloadSettings(): Promise<void> {
    const { server, log } = this.#options;
    const running = this.#settings;
    const wanted = await running.readAgain();
    // The principals go first, because only they can be refused. That also stops an emptied file from taking effect.
    await server.replacePrincipals(wanted.principals);
    if (wanted.principals.length > 0)
      log.info({ principals: wanted.principals.length }, "the principals were reloaded");

    // A TLS file may move, but an open port cannot start or stop using TLS or client certificates.
    const movedFiles = TLS_FILES.filter((name) => running[name] !== undefined && wanted[name] !== undefined);
    const reloadable: readonly SettingName[] = [...DESTINATIONS, ...movedFiles];
    this.#settings = { ...running, ...Object.fromEntries(reloadable.map((name) => [name, wanted[name]])) };
    const changed = differences(running, wanted);
    if (DESTINATIONS.some((name) => changed.includes(name))) {
      server.replaceDestinations(addressesOf(this.#settings), wanted.allowUrls);
    }
    for (const name of changed) {
      // The values are not logged, because the store's URL may hold a password.
      const { key } = SETTINGS[name];
      if (reloadable.includes(name)) log.info({}, `the setting ${key} was reloaded`);
      else log.warn({}, `the setting ${key} has changed, but that needs a restart`);
    }
  }

  /** The queue file that was refused may hold the ACL that protects a new service, so the service has to wait for it. */
  #withdrawNewServices({ principals, services: known }: Settings): void {
    const services = this.#settings.services.filter(([name]) => known.some(([knownName]) => knownName === name));
    if (principals.length === 0 || services.length === this.#settings.services.length) return;
    this.#settings = { ...this.#settings, services };
    this.#options.server.replaceDestinations(addressesOf(this.#settings), this.#settings.allowUrls);
    this.#options.log.warn({}, "the new services get their addresses once the queue, dispatch and cron files apply");
  }

  async #reloadTls(): Promise<void> {
    const tls = await loadTls(this.#settings);
    if (tls === undefined) return;
    const problem = tls.cert === this.#tls?.cert ? undefined : expiryProblem(tls, this.#settings);
    if (problem !== undefined) throw new SetupError(problem);
    this.#options.server.replaceTls(tls);
    this.#tls = tls;
    this.#options.log.info({ expires: expiryOf(tls).toISOString() }, "the TLS files were reloaded");
  }

  async #reloadApp(): Promise<void> {
    const { server, loadApp, log } = this.#options;
    const app = await loadApp(this.#settings);
    if (Object.keys(app).length === 0) log.warn({}, "there is no queue file to apply");
    await server.apply(app);
  }
}

function differences(before: Settings, after: Settings): SettingName[] {
  // The values are compared as JSON, which writes a URL as its text.
  return (Object.keys(SETTINGS) as SettingName[]).filter(
    (name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]),
  );
}
