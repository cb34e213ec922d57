import { type Command, Option } from "commander";
import type { WorkflowInfo, WorkflowState } from "../../client/types.js";
import { SetupError } from "../../core/errors.js";
import { counted } from "../../core/text.js";
import { describeCounts, liveCount } from "../../core/workflows/progress.js";
import { table } from "../format.js";
import { type ListingFlags, readListing, withListingFlags } from "../listing.js";
import { watchDrain } from "../progress.js";
import { onServer } from "../remote/command.js";
import type { Remote } from "../remote/connect.js";
import type { WaitFlags } from "../tasks/wait.js";
import { type CommandOutput, confirm, print, type Terminal, YES_FLAG } from "../terminal.js";
import { show, stateText } from "./show.js";

const STATES: readonly WorkflowState[] = ["running", "completed", "failed", "cancelled"];

const WAIT_HELP = `
It waits until --timeout, and without that flag for as long as it takes. The status is 0 only if the
workflow has completed. It does not wait for on_finish to run.`;

interface ListFlags extends ListingFlags {
  readonly state?: WorkflowState;
}

export function addWorkflowCommands(program: Command, terminal: Terminal): void {
  const workflows = program.command("workflows").description("list, show, wait for, cancel or retry workflows");
  const named = (name: string, description: string): Command =>
    workflows.command(name).description(description).argument("<WORKFLOW>");

  const listCommand = workflows
    .command("list")
    .description("list the workflows, the newest first")
    .addOption(new Option("--state <STATE>", "only workflows in this state").choices(STATES));
  onServer(withListingFlags(listCommand, "workflows"), terminal, list);
  onServer(named("show", "show what a workflow is waiting for, and what has failed"), terminal, show);
  onServer(named("wait", "wait for a workflow to finish").addHelpText("after", WAIT_HELP), terminal, wait);
  onServer(named("cancel", "cancel a workflow's live tasks").option(...YES_FLAG), terminal, cancel);
  onServer(named("retry", "retry a workflow's failed tasks, and run those that were skipped"), terminal, retry);
}

async function list({ client, terminal }: Remote, flags: ListFlags): Promise<CommandOutput> {
  const {
    rows: workflows,
    nextPageToken,
    notes,
  } = await readListing(terminal, "workflows", flags, (paging) =>
    client.listWorkflows({ state: flags.state, ...paging }),
  );
  const lines = table(workflows, {
    WORKFLOW: (workflow) => workflow.name,
    STATE: stateText,
    TASKS: (workflow) => workflow.total,
    COMPLETED: (workflow) => workflow.completed,
    FAILED: (workflow) => workflow.failed,
    CANCELLED: (workflow) => workflow.cancelled,
    SKIPPED: (workflow) => workflow.skipped,
    CREATED: (workflow) => workflow.created,
    FINISHED: (workflow) => workflow.finishedAt,
  });
  return { json: { workflows, nextPageToken }, lines, notes };
}

async function wait({ client, terminal }: Remote, name: string, flags: WaitFlags): Promise<CommandOutput> {
  const workflow = client.workflow(name);
  // A workflow can grow, so what is left is measured as a share of its tasks.
  async function left(signal: AbortSignal): Promise<number> {
    const info = await workflow.get({ signal });
    return info.total === 0 ? 1 : liveCount(info) / info.total;
  }
  const waiting = workflow.wait({ timeoutSeconds: flags.timeout });
  const info = await watchDrain(terminal, { label: "Waiting", total: 1, left }, waiting);
  if (info.state === "completed") return outputOf(info);
  print(terminal, { json: info, lines: [] }, flags.json);
  throw new SetupError(`${summaryOf(info)}\nFor more, run: leasehold workflows show ${info.name}`);
}

async function cancel({ client, terminal }: Remote, name: string, flags: { yes?: boolean }): Promise<CommandOutput> {
  const workflow = client.workflow(name);
  const before = await workflow.get();
  if (before.state === "running")
    await confirm(terminal, `cancel the workflow ${name} with ${counted(liveCount(before), "live task")}`, flags);
  const info = await workflow.cancel();
  const notes = info.state === "running" ? ["The server goes on cancelling its tasks."] : [];
  return { notes, ...outputOf(info) };
}

async function retry({ client }: Remote, name: string): Promise<CommandOutput> {
  const workflow = client.workflow(name);
  const { state, failed, onFinish } = await workflow.get();
  const info = await workflow.retry();
  const retriedOnFinish = onFinish?.state === "failed" ? "Retried on_finish." : "There was no failed task to retry.";
  const done = failed > 0 && state !== "cancelled" ? `Retried ${counted(failed, "failed task")}.` : retriedOnFinish;
  return { json: info, lines: [done, summaryOf(info)] };
}

function outputOf(info: WorkflowInfo): CommandOutput {
  return { json: info, lines: [summaryOf(info)] };
}

function summaryOf(info: WorkflowInfo): string {
  const verb = { running: "is", completed: "has", failed: "has", cancelled: "was" }[info.state];
  return `Workflow ${info.name} ${verb} ${info.state}: ${describeCounts(info)}.`;
}
