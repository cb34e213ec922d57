import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { SetupError } from "../core/errors.js";
import type { AppConfig } from "../core/queues/app-config.js";
import { printable } from "../core/text.js";
import { readCronFile } from "./cron-file.js";
import { readDispatchFile } from "./dispatch-file.js";
import {
  FILE_KINDS,
  type FileKind,
  isOtherAppFile,
  kindByName,
  kindsOf,
  withoutBlankSettings,
  wrongKindMessage,
} from "./file-kinds.js";
import { loadFile, unreadable } from "./load-file.js";
import { readQueueFile } from "./queue-file.js";
import { ConfigError, Findings } from "./syntax/findings.js";
import { readTree } from "./syntax/read-tree.js";
import { decode } from "./syntax/source.js";
import { START } from "./syntax/tree.js";

/** One of an app's configuration files, after it has been parsed. */
export interface AppFile {
  readonly kind: FileKind;
  readonly path: string;
  /** Holds only the part of the app's configuration that this file defines. */
  readonly config: AppConfig;
  /** True for an empty queue or cron file, which must not be applied. */
  readonly isEmpty?: boolean;
  readonly warnings: readonly string[];
}

/** Loads all the files. If any is invalid, throws one error that lists the problems of every file. */
export async function loadAppFiles(files: AppFiles, { strict = false } = {}): Promise<AppFile[]> {
  const loaded: AppFile[] = [];
  const errors: string[] = [];
  for (const { kind, path } of listFiles(files)) {
    try {
      loaded.push(readAppFile(kind, await loadFile(path), path, strict));
    } catch (error) {
      if (!(error instanceof SetupError)) throw error;
      errors.push(error.message);
    }
  }
  if (errors.length > 0) throw new ConfigError(errors.join("\n"));
  return loaded;
}

/**
 * Returns the kind of a file, which its top-level keys decide. The file's name is used only if no key does. Throws if
 * the file is one that Leasehold does not read.
 */
export function kindOfFile(content: Uint8Array, path: string): FileKind | "settings" {
  const findings = new Findings(path);
  const tree = readTree(decode(content, findings), findings);
  const kinds = kindsOf(tree);
  const byName = kindByName(path);
  if (byName === "settings" && kinds.includes(byName)) return byName;
  const isSettings = kinds.includes("settings") || byName === "settings";
  const [kind = byName ?? "queue"] = isSettings ? kindsOf(withoutBlankSettings(tree)) : kinds;
  return isOtherAppFile(kind) ? findings.fatal(START, wrongKindMessage(kind)) : kind;
}

export function readAppFile(kind: FileKind, content: Uint8Array, path: string, strict: boolean): AppFile {
  switch (kind) {
    case "queue": {
      const { config, isEmpty, warnings } = readQueueFile(content, path, { strict });
      return { kind, path, config: { queues: config }, isEmpty, warnings };
    }
    case "dispatch": {
      const { rules, warnings } = readDispatchFile(content, path, { strict });
      return { kind, path, config: { dispatch: rules }, warnings };
    }
    case "cron": {
      const { jobs, isEmpty, warnings } = readCronFile(content, path, { strict });
      return { kind, path, config: { cron: jobs }, isEmpty, warnings };
    }
  }
}

/** The paths of an app's files, by kind. A kind is absent if the app has no such file. */
export type AppFiles = { readonly [Kind in FileKind]?: string };

/**
 * Searches a folder and its WEB-INF subfolder for each kind of file that `chosen` does not already name. File names are
 * compared without regard to letter case.
 */
export async function findAppFiles(folder: string, chosen: AppFiles = {}): Promise<AppFiles> {
  const top = await entriesOf(folder);
  const inner = await Promise.all(top.filter(({ name }) => name === "web-inf").map(({ path }) => entriesOf(path)));
  const entries = [...top, ...inner.flat()];

  function find(kind: FileKind): string | undefined {
    const names = [`${kind}.yaml`, `${kind}.yml`, `${kind}.xml`];
    const paths = entries.filter(({ name }) => names.includes(name)).map(({ path }) => path);
    if (paths.length <= 1) return paths[0];
    throw new SetupError(
      printable(`${paths.join(" and ")} are each a ${kind} file; remove one, or name the one to use`),
    );
  }
  return Object.fromEntries(FILE_KINDS.map((kind) => [kind, chosen[kind] ?? find(kind)]));
}

function listFiles(files: AppFiles): { kind: FileKind; path: string }[] {
  return FILE_KINDS.flatMap((kind) => {
    const path = files[kind];
    return path === undefined ? [] : [{ kind, path }];
  });
}

export function noFilesIn(folder: string): string {
  return printable(`there is no queue, dispatch or cron file in ${folder} or its WEB-INF`);
}

async function entriesOf(folder: string): Promise<{ name: string; path: string }[]> {
  try {
    return (await readdir(folder)).sort().map((name) => ({ name: name.toLowerCase(), path: join(folder, name) }));
  } catch (error) {
    throw unreadable(folder, error);
  }
}
