import { createRequire } from "node:module";

/** The package refers to itself by name, so that this works from src/ and from dist/ alike. */
export const VERSION = (createRequire(import.meta.url)("leasehold/package.json") as { version: string }).version;
