import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import type { Attempt, Task } from "../../../gen/leasehold/v1/task_pb.js";
import { number } from "../../core/text.js";
import { SECOND } from "../../core/time.js";
import { printableLines, roughDuration } from "../format.js";
import { Panel } from "../parts/layout.js";
import { When } from "../parts/values.js";

/** Shows a task's failed attempts, the latest first. */
export function Attempts({ task: { attemptHistory, attempts } }: { task: Task }): JSX.Element {
  const note = `The latest ${attemptHistory.length} of ${number(attempts)} attempts`;
  return (
    <Panel title="Failed attempts" tools={attempts > attemptHistory.length + 1 && <small>{note}</small>}>
      <ol class="attempts">
        {[...attemptHistory].reverse().map((attempt, index) => (
          <li key={index}>
            <div>
              <When time={attempt.ended} exact />
              <small class="note">{timeTaken(attempt)}</small>
            </div>
            <Outcome text={attempt.outcome} />
          </li>
        ))}
      </ol>
    </Panel>
  );
}

/** Sets the first line, which is the message, apart from the rest, which is usually a stack trace. */
function Outcome({ text }: { text: string }): JSX.Element {
  const [message, ...rest] = printableLines(text.trim()).split(/\r?\n/);
  return (
    <div>
      <p class="error">{message}</p>
      {rest.length > 0 && <samp class="trace">{rest.join("\n")}</samp>}
    </div>
  );
}

function timeTaken({ started, ended }: Attempt): string {
  if (!started || !ended) return "";
  const ms = timestampMs(ended) - timestampMs(started);
  return `took ${ms < SECOND ? `${ms} ms` : roughDuration(ms)}`;
}
