import type { JSX } from "preact";
import type { Queue } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { OnDuplicate } from "../../../gen/leasehold/v1/task_pb.js";
import { PRIORITY } from "../../core/queues/flow-control.js";
import { enqueue } from "../api.js";
import { isPush } from "../format.js";
import { AskingAction } from "../parts/action.js";
import { DelayField, delayIn, TextField, textIn } from "../parts/dialog.js";

export function AddTask({ queue }: { queue: Queue }): JSX.Element {
  const fields = (
    <>
      <label class="field">
        Payload
        <textarea name="payload" rows={5} spellcheck={false} />
      </label>
      {isPush(queue) && (
        <>
          <TextField label="URL" name="url" hint={`/_ah/queue/${queue.name}`} />
          <TextField label="Content type" name="contentType" hint="application/octet-stream" />
        </>
      )}
      <div class="pair">
        <TextField label="Tag" name="tag" hint="None" />
        <label class="field">
          Priority
          <input name="priority" type="number" min={PRIORITY.lowest} max={PRIORITY.highest} placeholder="0" />
        </label>
      </div>
      <div class="pair">
        <TextField label="Dedup key" name="dedupKey" hint="None" />
        <label class="field">
          On a duplicate
          <select name="onDuplicate">
            <option value={OnDuplicate.KEEP}>Keep old</option>
            <option value={OnDuplicate.REPLACE}>Replace old</option>
          </select>
        </label>
      </div>
      <TextField label="Name" name="name" hint="A generated name" />
      <DelayField />
    </>
  );

  async function run(form: FormData): Promise<string> {
    const contentType = textIn(form, "contentType").trim();
    const dedupKey = textIn(form, "dedupKey");
    const onDuplicate = dedupKey ? Number(form.get("onDuplicate")) : OnDuplicate.UNSPECIFIED;
    const { name, deduplicated } = await enqueue({
      queue: queue.name,
      task: {
        name: textIn(form, "name").trim(),
        payload: new TextEncoder().encode(textIn(form, "payload")),
        tag: textIn(form, "tag"),
        priority: Number(form.get("priority")),
        dedupKey,
        onDuplicate,
        url: textIn(form, "url").trim(),
        headers: contentType ? { "Content-Type": contentType } : {},
        countdown: delayIn(form),
      },
    });
    if (!deduplicated) return `Added ${name}.`;
    return onDuplicate === OnDuplicate.REPLACE
      ? `Added ${name} in place of the task that had this dedup key.`
      : `Added nothing, because ${name} is waiting with this dedup key.`;
  }

  return <AskingAction label="Add task" ask={() => ({ title: `Add a task to ${queue.name}`, fields, run })} />;
}
