import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import { size } from "../../core/text.js";
import { formsOf, show } from "../payload-forms.js";
import { Choice, Empty, Panel } from "./layout.js";

/**
 * Shows a task's payload. A payload never changes, so the component keeps the first bytes that it receives, and does
 * not format them again after each poll.
 */
export function Payload(props: { name: string; bytes: Uint8Array }): JSX.Element {
  const [bytes] = useState(props.bytes);
  const forms = useMemo(() => formsOf(bytes), [bytes]);
  const [form, setForm] = useState(forms[0]);
  const { text, isCut } = useMemo(() => show(bytes, form), [bytes, form]);
  if (bytes.length === 0) {
    return (
      <Panel title="Payload">
        <Empty title="No payload">This task was added without one.</Empty>
      </Panel>
    );
  }
  const tools = <Choice label="Show as" options={forms} chosen={form} onChoose={setForm} />;
  return (
    <Panel title="Payload" tools={tools}>
      <pre class={form.toLowerCase()}>{text}</pre>
      <footer>
        <span>
          {size(bytes.length)}
          {isCut && ", of which the start is shown"}
        </span>
        <button type="button" onClick={() => download(props.name, bytes)}>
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
