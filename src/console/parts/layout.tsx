import type { ComponentChildren, JSX } from "preact";
import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import { printable } from "../../core/text.js";
import { href, type Route, Shared, useShared } from "../page-state.js";
import type { Polled } from "../poll.js";

const SHOWN_MS = 5000;

interface Parent {
  readonly children?: ComponentChildren;
}

interface HeadingProps extends Parent {
  readonly title: string;
  readonly badge?: ComponentChildren;
  /** The parent views, shown as breadcrumb links. */
  readonly trail?: readonly (readonly [label: string, to: Route])[];
}

/**
 * Shows a view's heading, with its action buttons as children. The heading takes the focus, so that opening a view
 * behaves like loading a new page.
 */
export function Heading({ title, badge, trail, children }: HeadingProps): JSX.Element {
  const heading = useRef<HTMLHeadingElement>(null);
  useLayoutEffect(() => {
    document.title = `${printable(title)} · Leasehold`;
    heading.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [title]);
  return (
    <div class="heading">
      {trail && (
        <nav aria-label="Breadcrumb">
          {trail.map(([label, to]) => (
            <a key={href(to)} href={href(to)}>
              {printable(label)}
            </a>
          ))}
        </nav>
      )}
      <h1 ref={heading} tabIndex={-1}>
        {printable(title)}
      </h1>
      {badge}
      <div class="actions">{children}</div>
    </div>
  );
}

/** Shows a loading message until the first response arrives, or the error if the last poll failed. */
export function Progress({ of: { data, error } }: { of: Polled<unknown> }): JSX.Element | null {
  if (!error) return data ? null : <p class="loading">Loading…</p>;
  return (
    <p class="callout bad" role="alert">
      {printable(error.message)} {data !== undefined && "This is the last that was seen; the console keeps trying."}
    </p>
  );
}

export function Empty({ title, children }: Parent & { title: string }): JSX.Element {
  return (
    <div class="empty">
      <strong>{title}</strong>
      <p>{children}</p>
    </div>
  );
}

export function Panel({ title, tools, children }: Parent & { title: string; tools?: ComponentChildren }): JSX.Element {
  return (
    <section class="panel" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {tools}
      </header>
      {children}
    </section>
  );
}

interface FigureProps extends Parent {
  readonly label: string;
  readonly value: ComponentChildren;
  /** A second line of small print. */
  readonly note?: string;
}

export function Figure({ label, value, note, children }: FigureProps): JSX.Element {
  return (
    <div class="figure">
      <span>{label}</span>
      <strong>{value}</strong>
      <small>{children}</small>
      {note && <small>{note}</small>}
    </div>
  );
}

/** Shows a list of names and values. An entry whose value is `undefined` or `false` is left out. */
export function Facts({ of }: { of: readonly (readonly [name: string, value: ComponentChildren])[] }): JSX.Element {
  const known = of.filter(([, value]) => value !== undefined && value !== false);
  return (
    <dl>
      {known.map(([name, value]) => (
        <div key={name}>
          <dt>{printable(name)}</dt>
          <dd>{typeof value === "string" ? printable(value) : value}</dd>
        </div>
      ))}
    </dl>
  );
}

interface ChoiceProps<T> {
  readonly label: string;
  readonly options: readonly T[];
  readonly chosen: T;
  /** Gives the number that is shown beside an option. */
  countOf?(option: NoInfer<T>): string | undefined;
  onChoose(option: NoInfer<T>): void;
}

export function Choice<T extends string>({ label, options, chosen, countOf, onChoose }: ChoiceProps<T>): JSX.Element {
  return (
    <fieldset class="choice" aria-label={label}>
      {options.map((option) => (
        <button
          key={option}
          type="button"
          aria-label={option}
          aria-description={countOf?.(option)}
          aria-pressed={option === chosen}
          onClick={() => onChoose(option)}
        >
          {option} {countOf && <span class="count">{countOf(option)}</span>}
        </button>
      ))}
    </fieldset>
  );
}

/** Holds the message that reports the result of the latest action. */
export const notice = new Shared<{ readonly text: string; readonly failed?: boolean } | undefined>(undefined);

export function reportFailure({ message }: Error): void {
  notice.set({ text: message, failed: true });
}

const dismiss = (): void => notice.set(undefined);

/** Shows the notice. A success disappears after a few seconds, and a failure stays until it is dismissed. */
export function Notice(): JSX.Element {
  const shown = useShared(notice);
  useEffect(() => {
    const timer = shown && !shown.failed ? setTimeout(dismiss, SHOWN_MS) : undefined;
    return () => clearTimeout(timer);
  }, [shown]);
  useEffect(() => dismiss, []);
  return (
    <div class="notices" role="status">
      {shown && (
        <div class={shown.failed ? "notice failed" : "notice"}>
          <p>{printable(shown.text)}</p>
          <button type="button" onClick={dismiss}>
            Dismiss
          </button>
        </div>
      )}
    </div>
  );
}
