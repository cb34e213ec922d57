import { SetupError } from "../core/errors.js";
import type { AppConfig } from "../core/queues/app-config.js";
import { type AppFiles, listFiles } from "./app-folder.js";
import { readCronFile } from "./cron-file.js";
import { readDispatchFile } from "./dispatch-file.js";
import {
  type FileKind,
  isOtherAppFile,
  kindByName,
  kindsOf,
  withoutBlankSettings,
  wrongKindMessage,
} from "./file-kinds.js";
import { readQueueFile } from "./queue-file.js";
import { ConfigError, Findings } from "./syntax/findings.js";
import { readTree } from "./syntax/read-tree.js";
import { decode, loadFile } from "./syntax/source.js";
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
