import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { refresh } from "../poll.js";
import { type Question, QuestionDialog } from "./dialog.js";
import { notice, reportFailure } from "./layout.js";

interface ActionProps {
  readonly label: string;
  /** Performs the action, and resolves with a message that tells the user what was done. */
  run(): Promise<string>;
}

/** A button that changes something on the server at once, and reports how that went. */
export function Action({ label, run }: ActionProps): JSX.Element {
  async function perform(): Promise<void> {
    notice.set({ text: await run() });
  }
  return <BusyButton label={label} onPress={() => perform().finally(refresh)} />;
}

interface AskingActionProps {
  readonly label: string;
  readonly destructive?: boolean;
  /** It is called when the button is pressed, so the question does not change while the user reads it. */
  ask(): Question | Promise<Question>;
}

/** A button that asks before it changes anything. Every destructive action and every bulk action is one. */
export function AskingAction({ label, destructive, ask }: AskingActionProps): JSX.Element {
  const [question, setQuestion] = useState<Question>();
  return (
    <>
      <BusyButton label={label} destructive={destructive} onPress={async () => setQuestion(await ask())} />
      {question && (
        <QuestionDialog
          question={question}
          label={label}
          destructive={destructive}
          onClose={() => setQuestion(undefined)}
        />
      )}
    </>
  );
}

function BusyButton(props: { label: string; destructive?: boolean; onPress(): Promise<void> }): JSX.Element {
  const [isBusy, setBusy] = useState(false);

  async function press({ detail: clicksInARow }: MouseEvent): Promise<void> {
    // A near server responds between the two clicks of a double click, so being busy is not enough to stop the second.
    if (isBusy || clicksInARow > 1) return;
    setBusy(true);
    await props.onPress().catch(reportFailure);
    setBusy(false);
  }

  // The button uses `aria-disabled`, because `disabled` would take the keyboard focus away from it.
  return (
    <button type="button" class={props.destructive ? "danger" : undefined} aria-disabled={isBusy} onClick={press}>
      {props.label}
    </button>
  );
}
