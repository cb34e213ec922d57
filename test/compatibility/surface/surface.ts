import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import { vi } from "vitest";
import { CONFIG_SETTING, SETTINGS, variableOf } from "../../../src/config/setting-table.js";
import { CODE_OF_REASON, Code } from "../../../src/core/errors.js";
import { MINUTE } from "../../../src/core/time.js";
import { commandLine } from "../../cli/terminal.js";
import { ROOT } from "../../packaging/project.js";
import { startPush } from "../../support/push.js";
import { exportedNames } from "./exports.js";

/** Names, each with its parts: a class with its members, a command with its flags. */
type Section = Record<string, string[]>;
export type Surface = Record<string, Section>;

/** All that today's code makes public, apart from the protos, which `buf breaking` watches. */
export async function currentSurface(): Promise<Surface> {
  // A cron job has all of its metrics once it has succeeded, and a queue once it has had a task.
  const push = await startPush({ server: () => ({ cron: "cron: [{ url: /tick, schedule: every 1 minutes }]" }) });
  await push.deliver();
  await push.advance(MINUTE);
  const { httpUrl } = push.server;
  const { exports, bin } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  return {
    package: { exports: Object.keys(exports), bin: Object.keys(bin) },
    ...exportedNames(),
    commands: await commands(),
    settings: settings(),
    routes: await routes(httpUrl),
    metrics: await metrics(httpUrl),
    reasons: reasons(),
  };
}

/** The groups of each match in a folder's sources, for names that no table gives out. */
function written(folder: string, pattern: RegExp): string[][] {
  return readdirSync(join(ROOT, folder), { recursive: true, encoding: "utf8" })
    .filter((file) => /\.(ts|proto)$/.test(file))
    .flatMap((file) => [...readFileSync(join(ROOT, folder, file), "utf8").matchAll(pattern)])
    .map(([, ...groups]) => groups);
}

async function commands(): Promise<Section> {
  const parse = vi.spyOn(Command.prototype, "parseAsync");
  await commandLine({ address: "" })("--version");
  const [program] = parse.mock.contexts as Command[];
  parse.mockRestore();
  const entries = (command: Command, path: string): [string, string[]][] => {
    const operands = command.registeredArguments.map((operand) => {
      const name = operand.name() + (operand.variadic ? "..." : "");
      return operand.required ? `<${name}>` : `[${name}]`;
    });
    const flags = command.options.flatMap(({ short, long, required }) =>
      [short, long].flatMap((flag) => (flag ? [flag + (required ? "=" : "")] : [])),
    );
    const below = command.commands.flatMap((inner) =>
      [inner.name(), ...inner.aliases()].flatMap((name) => entries(inner, `${path} ${name}`)),
    );
    return [[path, [...operands, ...flags]], ...below];
  };
  return Object.fromEntries(entries(program, program.name()));
}

function settings(): Section {
  const all = Object.values(SETTINGS);
  return {
    "leasehold.yaml": [...all.map(({ key }) => key), ...written("src/config", /PRINCIPALS_KEY = "(\w+)"/g).flat()],
    "server variables": [...all, CONFIG_SETTING].map(variableOf),
    "task variables": written("src/cli/work", /^ +([A-Z_]+): /gm).flat(),
    "client variables": [...new Set(written("src", /env\.(LEASEHOLD_\w+)/g).flat())],
  };
}

/** Asks the server about every path that its sources name, and about the path of every RPC. */
async function routes(httpUrl: string): Promise<Section> {
  const rpcs = written("proto", /^service (\w+) \{(.*?)^\}/gms).flatMap(([service, body]) =>
    [...body.matchAll(/^\s*rpc (\w+)/gm)].map(([, method]) => `/leasehold.v1.${service}/${method}`),
  );
  const found: Section = {};
  for (const path of [...written("src/api", /"(\/[\w./-]*)"/g).flat(), ...rpcs]) {
    // The console's own files come with its page, and nothing else should link to them.
    if (path.startsWith("/console/")) continue;
    const response = await fetch(httpUrl + path, { method: "OPTIONS" });
    await response.text();
    if (response.status !== 404) found[path] = response.headers.get("allow")?.split(", ") ?? [];
  }
  return found;
}

async function metrics(httpUrl: string): Promise<Section> {
  const scrape = await (await fetch(`${httpUrl}/metrics`)).text();
  const families = [...scrape.matchAll(/^# TYPE (\w+) (\w+)\n((?:\w.*\n?)*)/gm)];
  return Object.fromEntries(
    families.map(([, name, type, samples]) => {
      const labels = [...samples.matchAll(/(\w+)="([^"]*)"/g)];
      const parts = labels.map(([whole, label]) => (["queue", "cron_job", "le"].includes(label) ? label : whole));
      return [`${type} ${name}`, [...new Set(parts)]];
    }),
  );
}

function reasons(): Section {
  const nameOf = (code: number) => Object.entries(Code).find(([, each]) => each === code)?.[0];
  const pairs = [
    ...Object.entries(CODE_OF_REASON).map(([reason, code]) => [reason, `server ${nameOf(code)}`]),
    ...written("src/client", /^ +([A-Z_]+): .*\bstatus\.(\w+)/gm).map(([reason, code]) => [reason, `client ${code}`]),
  ];
  const byCode: Section = {};
  for (const [reason, code] of pairs) byCode[code] = [...(byCode[code] ?? []), reason];
  return byCode;
}
