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

func (c *Client) newTrace() *sendTrace {
	return &sendTrace{tracer: c.config.Tracer, metadata: map[string]map[string]string{}}
}

// prepare checks a task, and returns its message with the context of the caller's span.
func (t *sendTrace) prepare(ctx context.Context, spec TaskSpec) (taskMessage, error) {
	if spec.queue == "" {
		return spec.message, invalid("the task must come from Queue.Task")
	} else if spec.err != nil || t.tracer == nil {
		return spec.message, spec.err
	}
	if t.metadata[spec.queue] == nil {
		t.metadata[spec.queue] = map[string]string{}
		t.ends = append(t.ends, t.tracer.Send(ctx, spec.queue, t.metadata[spec.queue]))
	}
	// Tracing must not get a task refused for its metadata, so it adds less or nothing if there is no room.
	given, all := spec.message.Metadata, t.metadata[spec.queue]
	for _, added := range []map[string]string{{"traceparent": all["traceparent"]}, all} {
		metadata, size := merged(added, given), 0
		for key, value := range metadata {
			size += len(key) + len(value)
		}
		if given["traceparent"] == "" && len(metadata) <= 32 && size <= 8<<10 {
			spec.message.Metadata = metadata
		}
	}
	return spec.message, nil
}

func (t *sendTrace) end(err error) {
	for _, end := range t.ends {
		end(err)
	}
}
