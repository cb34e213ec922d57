import type { Command } from "commander";
import type { Terminal } from "../terminal.js";
import { addAddCommand } from "./add.js";
import { addDeleteCommand } from "./delete.js";
import { addExtendCommand } from "./extend.js";
import { addLeaseCommand } from "./lease.js";
import { addListCommand } from "./list.js";
import { addRetryCommand } from "./retry.js";
import { addRunCommand } from "./run.js";
import { addShowCommand } from "./show.js";

export function addTaskCommands(program: Command, terminal: Terminal): void {
  const tasks = program.command("tasks").description("add, list, show, lease, extend, delete, run or retry tasks");
  addAddCommand(tasks, terminal);
  addListCommand(tasks, terminal);
  addShowCommand(tasks, terminal);
  addLeaseCommand(tasks, terminal);
  addExtendCommand(tasks, terminal);
  addDeleteCommand(tasks, terminal);
  addRunCommand(tasks, terminal);
  addRetryCommand(tasks, terminal);
}
