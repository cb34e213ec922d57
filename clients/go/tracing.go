package leasehold

import "context"

// A Tracer connects the client to a tracing library.
type Tracer interface {
	// Send is called with the caller's context before a task is enqueued. It starts a span, and writes the span's context
	// to metadata. That goes with the task, unless the caller has given the task a "traceparent" of its own. The tasks
	// that a workflow or a list has in one queue share a span.
	Send(ctx context.Context, queue string, metadata map[string]string) (end func(error))
	// Process is called before a handler runs, and returns the handler's context. A task that is postponed ends with no error.
	Process(ctx context.Context, task *TaskInfo) (_ context.Context, end func(error))
}

// A sendTrace holds the spans of one call, by queue.
type sendTrace struct {
	tracer   Tracer
	metadata map[string]map[string]string
	ends     []func(error)
}

// prepare checks a task, and returns its message with the context of the caller's span.
func (t *sendTrace) prepare(ctx context.Context, spec TaskSpec) (taskMessage, error) {
	if spec.queue == "" && spec.err == nil {
		return spec.message, invalid("the task must come from Queue.Task")
	}
	if spec.err != nil || t.tracer == nil {
		return spec.message, spec.err
	}
	if t.metadata == nil {
		t.metadata = map[string]map[string]string{}
	}
	if t.metadata[spec.queue] == nil {
		t.metadata[spec.queue] = map[string]string{}
		t.ends = append(t.ends, t.tracer.Send(ctx, spec.queue, t.metadata[spec.queue]))
	}
	if given, all := spec.message.Metadata, t.metadata[spec.queue]; given["traceparent"] == "" {
		// Tracing must not get a task refused for its metadata, so it adds less or nothing if there is no room.
		for _, added := range []map[string]string{all, {"traceparent": all["traceparent"]}} {
			if merged, fits := mergeMetadata(added, given); fits {
				spec.message.Metadata = merged
				break
			}
		}
	}
	return spec.message, nil
}

func mergeMetadata(sources ...map[string]string) (merged map[string]string, fits bool) {
	merged, size := map[string]string{}, 0
	for _, source := range sources {
		for key, value := range source {
			merged[key] = value
			size += len(key) + len(value)
		}
	}
	return merged, len(merged) <= 32 && size <= 8<<10
}

func (t *sendTrace) end(err error) {
	for _, end := range t.ends {
		end(err)
	}
}
