import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import { size } from "../../core/text.js";
import { type Form, formsOf, show } from "../payload-forms.js";
import { Choice, Panel } from "./layout.js";

interface BytesProps {
  readonly title: string;
  /** The name of the downloaded file, without its extension. */
  readonly fileName: string;
  readonly bytes: Uint8Array;
  /** Each poll brings a new copy of the bytes, so they are formatted again only when this changes. */
  readonly version?: number;
}

/** Shows a task's payload, progress or result. */
export function BytesPanel({ title, fileName, bytes: polled, version }: BytesProps): JSX.Element {
  const { bytes, forms } = useMemo(() => ({ bytes: polled, forms: formsOf(polled) }), [version]);
  const [chosen, choose] = useState<Form>();
  const form = chosen && forms.includes(chosen) ? chosen : forms[0];
  const { text, isCut } = useMemo(() => show(bytes, form), [bytes, form]);
  return (
    <Panel title={title} tools={<Choice label="Show as" options={forms} chosen={form} onChoose={choose} />}>
      <pre class={form.toLowerCase()}>{text}</pre>
      <footer>
        <span>
          {size(bytes.length)}
          {isCut && ", of which the start is shown"}
        </span>
        <button type="button" onClick={() => download(fileName, bytes)}>
          Download
        </button>
      </footer>
    </Panel>
  );
}

function download(name: string, bytes: Uint8Array): void {
  const href = URL.createObjectURL(new Blob([bytes.slice()], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: `${name}.bin` }).click();
  URL.revokeObjectURL(href);
}
