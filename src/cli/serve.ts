import type { Command } from "commander";
import { CONFIG_SETTING, flagOf, SETTINGS, type Setting } from "../config/setting-table.js";
import type { CheckOptions } from "./check.js";
import type { Signals } from "./server-process.js";

const MORE_HELP = `
Each flag is also a variable (LEASEHOLD_FINISHED_STORAGE_LIMIT) and a key of leasehold.yaml
(finished_storage_limit).
A flag beats the variable, which beats the file.
SIGHUP reloads principals, service, allow_url, push_proxy, the TLS files, and the queue, dispatch and cron files.
SIGTERM and SIGINT stop the server.`;

export function addServeCommand(program: Command): void {
  const command = program.command("serve").description("run the server").addHelpText("after", MORE_HELP);

  const flags: Record<string, string[]> = {};
  for (const setting of [...Object.values<Setting>(SETTINGS), CONFIG_SETTING]) {
    if (!setting.flag) continue;
    const { argument, help } = setting.flag;
    const description = setting.default === undefined ? help : `${help} (default: ${setting.default})`;
    const usage = argument === undefined ? flagOf(setting) : `${flagOf(setting)} <${argument}>`;
    command.option(usage, description, (text = "true"): void => {
      flags[setting.key] = [...(flags[setting.key] ?? []), text];
    });
  }

  command.action(async () => {
    const signals = catchSignals();
    const { loadSettings } = await import("../config/settings.js");
    const settings = await loadSettings({ flags, environment: process.env });
    const { runServer } = await import("./server-process.js");
    await runServer(settings, signals);
  });
}

export function addCheckCommand(program: Command): void {
  program
    .command("check")
    .description("check an app's files or leasehold.yaml without applying them")
    .argument("<PATH>", "a queue, dispatch or cron file in YAML or XML, an app's folder, or leasehold.yaml")
    .option("--json", "print the effective values, with defaults filled in")
    .option("--strict", "also fail on what App Engine would refuse")
    .action(async (path: string, options: CheckOptions) => (await import("./check.js")).check(path, options));
}

/**
 * Starts to catch signals. Call it before anything slow: until then SIGHUP ends the process, and the first process of a
 * container ignores SIGTERM. The handlers are never removed, because a signal can arrive twice: npm forwards a Ctrl-C
 * that the terminal has already delivered.
 */
function catchSignals(): Signals {
  let hasMissedReload = false;
  let onHangUp = (): void => {
    hasMissedReload = true;
  };
  process.on("SIGHUP", () => onHangUp());
  return {
    stop: new Promise((resolve) => process.on("SIGTERM", resolve).on("SIGINT", resolve)),
    onReload(reload: () => void): void {
      onHangUp = reload;
      if (hasMissedReload) reload();
    },
  };
}
