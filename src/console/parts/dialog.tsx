import { type Duration, durationFromMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { printable } from "../../core/text.js";
import { DAY, HOUR, MINUTE, SECOND } from "../../core/time.js";
import { refresh } from "../poll.js";
import { notice, reportFailure } from "./layout.js";

export interface Question {
  readonly title: string;
  readonly consequence?: string;
  /** Inputs for the user to fill in. `run` receives their values. */
  readonly fields?: JSX.Element;
  /** Performs the action, and resolves with a message that tells the user what was done. */
  run(form: FormData): Promise<string>;
}

interface DialogProps {
  readonly question: Question;
  /** The label of the button that confirms. */
  readonly label: string;
  readonly destructive?: boolean;
  onClose(): void;
}

/** Asks a question. If the action fails, the dialog stays open with the error, so nothing that was typed is lost. */
export function QuestionDialog({ question, label, destructive, onClose }: DialogProps): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  const [isRunning, setRunning] = useState(false);
  const [problem, setProblem] = useState("");
  useLayoutEffect(() => dialog.current?.showModal(), []);

  async function submit(event: JSX.TargetedSubmitEvent<HTMLFormElement>): Promise<void> {
    event.preventDefault();
    if (isRunning) return;
    setRunning(true);
    setProblem("");
    try {
      notice.set({ text: await question.run(new FormData(event.currentTarget)) });
      dialog.current?.close();
    } catch (error) {
      if (dialog.current?.open) setProblem((error as Error).message);
      else reportFailure(error as Error);
    }
    setRunning(false);
    refresh();
  }

  // "Cancel" must not stand for both answers to a question about cancelling.
  const closeLabel = isRunning || label.startsWith("Cancel") ? "Close" : "Cancel";
  return (
    <dialog ref={dialog} aria-labelledby={id} onClose={onClose}>
      <form onSubmit={submit}>
        <h2 id={id}>{question.title}</h2>
        {question.consequence && <p>{question.consequence}</p>}
        {question.fields}
        {problem && (
          <p class="callout bad" role="alert">
            {printable(problem)}
          </p>
        )}
        <div class="actions">
          <button type="button" onClick={() => dialog.current?.close()}>
            {closeLabel}
          </button>
          <button type="submit" class={destructive ? "danger solid" : "solid"} aria-disabled={isRunning}>
            {isRunning ? "Working…" : label}
          </button>
        </div>
      </form>
    </dialog>
  );
}

export function TextField({ label, name, hint }: { label: string; name: string; hint: string }): JSX.Element {
  return (
    <label class="field">
      {label}
      <input name={name} placeholder={hint} autocomplete="off" spellcheck={false} />
    </label>
  );
}

export function textIn(form: FormData, name: string): string {
  return String(form.get(name) ?? "");
}

/** Asks when a task should be due. It takes a delay rather than a time, so the browser's clock does not matter. */
export function DelayField(): JSX.Element {
  return (
    <div class="delay">
      <label class="field">
        Due in
        <input name="delay" type="number" min="0" step="any" placeholder="0, which is now" />
      </label>
      <select name="unit" aria-label="Unit">
        <option value={SECOND}>seconds</option>
        <option value={MINUTE} selected>
          minutes
        </option>
        <option value={HOUR}>hours</option>
        <option value={DAY}>days</option>
      </select>
    </div>
  );
}

export function delayIn(form: FormData): Duration {
  return durationFromMs(Math.round(Number(form.get("delay")) * Number(form.get("unit"))));
}
