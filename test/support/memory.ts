import { readFileSync } from "node:fs";

/** A Linux process's resident memory, in MB: now, and the most that it has been. */
export function residentMb(pid: number | undefined): { now: number; peak: number } {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const mb = (field: string): number => Math.round((Number(status.match(`${field}:\\s+(\\d+)`)?.[1]) * 1024) / 1e6);
  return { now: mb("VmRSS"), peak: mb("VmHWM") };
}
