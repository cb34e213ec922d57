import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { hasCode } from "../api.js";
import { usePoll } from "../poll.js";
import { Empty, Progress } from "./layout.js";

export const PAGE_SIZE = 25;

/** A filter can leave the server's pages empty. So many are read at each poll, and then the user decides to go on. */
const MAX_EMPTY_PAGES = 3;

interface PagerProps {
  /** The server only pages forwards, so the tokens of the visited pages are kept for the Previous button. */
  readonly tokens: readonly string[];
  /** It is empty on the last page. */
  readonly next: string;
  onTurn(tokens: readonly string[]): void;
}

export function Pager({ tokens, next, onTurn }: PagerProps): JSX.Element | null {
  const isFirst = tokens.length === 0;
  if (isFirst && !next) return null;
  return (
    <footer>
      <span>Page {tokens.length + 1}</span>
      <button type="button" aria-disabled={isFirst} onClick={() => onTurn(tokens.slice(0, -1))}>
        Previous
      </button>
      <button type="button" aria-disabled={!next} onClick={() => next && onTurn([...tokens, next])}>
        Next
      </button>
    </footer>
  );
}

interface Page<Row> {
  readonly rows: readonly Row[];
  readonly nextPageToken: string;
}

interface PagesProps<Row> {
  /** Names the rows, in the plural. */
  readonly noun: string;
  /** Advice for when there are no rows at all. */
  readonly children?: ComponentChildren;
  /** Whether an enclosing view already says so if the server does not answer. */
  readonly isNested?: boolean;
  load(paging: { pageSize: number; pageToken: string }): Promise<Page<Row>>;
  show(rows: readonly Row[]): JSX.Element;
}

/** Shows a listing whose pages may be short or empty although they are not the last. */
export function Pages<Row>({ noun, children, isNested, load, show }: PagesProps<Row>): JSX.Element {
  const [tokens, setTokens] = useState<readonly string[]>([]);
  const pageToken = tokens.at(-1) ?? "";
  const polled = usePoll(async () => {
    let page = await load({ pageSize: PAGE_SIZE, pageToken });
    for (let read = 1; page.rows.length === 0 && page.nextPageToken && read < MAX_EMPTY_PAGES; read++)
      page = await load({ pageSize: PAGE_SIZE, pageToken: page.nextPageToken });
    return { pageToken, ...page };
  }, [pageToken]);
  const page = polled.data;
  // Until the chosen page arrives, the earlier one is on show, and its token must not be followed again.
  const next = page?.pageToken === pageToken ? page.nextPageToken : "";

  function nothing({ nextPageToken }: Page<Row>): JSX.Element {
    if (nextPageToken) return <Empty title={`No ${noun} in this part of the list`}>Next looks further.</Empty>;
    return tokens.length > 0 ? <Empty title={`No more ${noun}`} /> : <Empty title={`No ${noun}`}>{children}</Empty>;
  }

  return (
    <>
      <Progress of={isNested && hasCode(polled.error, "unavailable") ? { data: page } : polled} />
      {page && (page.rows.length > 0 ? show(page.rows) : nothing(page))}
      <Pager tokens={tokens} next={next} onTurn={setTokens} />
    </>
  );
}
