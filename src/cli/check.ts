import { stat } from "node:fs/promises";
import type { Command } from "commander";
import { findAppFiles, kindOfFile, loadAppFiles, noFilesIn, readAppFile } from "../config/app-files.js";
import { readSettingsFile } from "../config/settings.js";
import { loadFile } from "../config/syntax/source.js";
import { SetupError } from "../core/errors.js";
import { systemClock } from "../core/runtime/clock.js";
import { type Report, reportOn, reportOnSettings } from "./check-report.js";

interface CheckOptions {
  readonly json?: boolean;
  readonly strict?: boolean;
}

export function addCheckCommand(program: Command): void {
  program
    .command("check")
    .description("check an app's files or leasehold.yaml without applying them")
    .argument("<PATH>", "a queue, dispatch or cron file in YAML or XML, an app's folder, or leasehold.yaml")
    .option("--json", "print the effective values, with defaults filled in")
    .option("--strict", "also fail on what App Engine would refuse")
    .action(check);
}

async function check(path: string, { json, strict = false }: CheckOptions): Promise<void> {
  // An error from `stat` is ignored, because reading the path then fails too, and reports the cause.
  const isFolder = (await stat(path).catch(() => undefined))?.isDirectory();
  const report = await (isFolder ? checkFolder : checkFile)(path, strict);
  if (json) {
    process.stdout.write(`${JSON.stringify(report.json, null, 2)}\n`);
    return;
  }
  for (const warning of report.warnings) process.stderr.write(`${warning}\n`);
  process.stdout.write(`${report.lines.join("\n")}\n`);
}

async function checkFile(path: string, strict: boolean): Promise<Report> {
  const content = await loadFile(path);
  const kind = kindOfFile(content, path);
  if (kind === "settings") return reportOnSettings(path, readSettingsFile(content, path, { isCheck: true }));
  return reportOn(readAppFile(kind, content, path, strict), systemClock.now());
}

async function checkFolder(folder: string, strict: boolean): Promise<Report> {
  const files = await loadAppFiles(await findAppFiles(folder), { strict });
  if (files.length === 0) throw new SetupError(noFilesIn(folder));
  const reports = files.map((file) => ({ file, ...reportOn(file, systemClock.now()) }));
  return {
    lines: reports.flatMap(({ lines }) => lines),
    warnings: reports.flatMap(({ warnings }) => warnings),
    json: { files: reports.map(({ file, json }) => ({ path: file.path, kind: file.kind, ...json })) },
  };
}
