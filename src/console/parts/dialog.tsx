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

interface AmountProps {
  readonly label: string;
  readonly name: string;
  readonly hint: string;
  /** The units to choose from, each with what one of it comes to. Without them, the amount is a whole number. */
  readonly units?: Readonly<Record<string, number>>;
  /** The unit that is chosen if there is no `amount`. */
  readonly unit?: string;
  /** It is shown in the first unit that makes it whole, or else in the last. */
  readonly amount?: number;
}

export function AmountField({ label, name, hint, units, unit, amount }: AmountProps): JSX.Element {
  const choices = Object.entries(units ?? { "": 1 }).map(([word, factor]) => {
    return { word, factor, count: amount && Number((amount / factor).toPrecision(15)) };
  });
  const shown = amount ? (choices.find(({ count }) => Number.isInteger(count)) ?? choices.at(-1)) : undefined;
  const range = units ? { min: 0, step: "any" } : { min: 1, max: 2 ** 31 - 1 };
  return (
    <div class="amount">
      <label class="field">
        {label}
        <input name={name} type="number" {...range} placeholder={hint} defaultValue={shown?.count} />
      </label>
      {units && (
        <select name={`${name}-unit`} aria-label={`Unit of ${name}`}>
          {choices.map(({ word, factor }) => (
            <option key={word} value={factor} selected={word === (shown?.word ?? unit)}>
              {word}
            </option>
          ))}
        </select>
      )}
    </div>
  );
}

/** Returns `undefined` if the field is empty. */
export function amountIn(form: FormData, name: string): number | undefined {
  const text = textIn(form, name);
  return text === "" ? undefined : Number(text) * Number(form.get(`${name}-unit`) ?? 1);
}

/** Asks when a task should be due. It takes a delay rather than a time, so the browser's clock does not matter. */
export function DelayField(): JSX.Element {
  const units = { seconds: SECOND, minutes: MINUTE, hours: HOUR, days: DAY };
  return <AmountField label="Due in" name="delay" hint="0, which is now" units={units} unit="minutes" />;
}

export function delayIn(form: FormData): Duration {
  return durationFromMs(Math.round(amountIn(form, "delay") ?? 0));
}
