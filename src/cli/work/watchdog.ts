import { createInterface } from "node:readline";
import { endGroup } from "./process-group.js";

// This program runs beside `leasehold work`, and ends the commands that the worker leaves behind if it is killed. They
// would otherwise go on while another worker runs their tasks. Each line of stdin is the id of a process group that has
// begun, or its negative when the group has ended. Stdin ends when the worker does.

// A supervisor may signal all the worker's processes, and kill the worker only later.
for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(signal, () => {});

const groups = new Set<number>();
for await (const line of createInterface({ input: process.stdin })) {
  const id = Number(line);
  // To `kill`, the groups 0 and 1 stand for other processes.
  if (id > 1) groups.add(id);
  else groups.delete(-id);
}
await Promise.all([...groups].map((id) => endGroup(id)));
