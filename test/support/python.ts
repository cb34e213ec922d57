import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

const inClone = (path: string): string => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** The oldest Python that the library supports, with pytest, gunicorn and OpenTelemetry's SDK. `.ci/run` installs it. */
export const PYTHON = inClone(".cache/python/bin/python");

export const HAS_PYTHON = existsSync(PYTHON);

/** The variables with which a program imports the library from this clone. */
export const PYTHON_ENV = { PYTHONPATH: inClone("clients/python/src"), PYTHONUNBUFFERED: "1" };
