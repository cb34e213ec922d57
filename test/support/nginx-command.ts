import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

// The tests and the soak share this file, so it must not import the test runner.

/** The path of nginx, if it is installed. Debian puts it in a directory that is only on root's PATH. */
export const NGINX = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"]
  .map((directory) => join(directory, "nginx"))
  .find((file) => existsSync(file));

/** Returns the arguments that run nginx on the file `nginx.conf` in a folder. */
export function nginxArguments(folder: string): string[] {
  return ["-p", folder, "-c", "nginx.conf", "-e", "stderr"];
}

/** Returns a configuration with which nginx stays in the foreground, and writes files only in its own folder. */
export function nginxConfig(mainDirectives: string, httpBlock: string): string {
  const tempPaths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${use};`);
  // Root's workers would otherwise become a user who cannot read the folder.
  return `
daemon off;
${process.getuid?.() === 0 ? "user root;" : ""}
pid nginx.pid;
${mainDirectives}
events {}
http {
  access_log off;
  ${tempPaths.join("\n  ")}
  ${httpBlock}
}
`;
}
