package leasehold

import (
	"context"
	"time"
)

// A Queue is a handle on a queue whose tasks have payloads of type P and results of type R. Both travel as JSON, except
// that a []byte or a [Data] travels as it is. Use any for R if the tasks have no result.
type Queue[P, R any] struct {
	client *Client
	name   string
}

// NewQueue returns a handle on a queue that the server has. It makes no call.
func NewQueue[P, R any](client *Client, name string) *Queue[P, R] {
	return &Queue[P, R]{client, orDefault(name, "default")}
}

// Enqueued describes a task that the server has stored.
type Enqueued struct {
	Name string    `json:"name"`
	ETA  time.Time `json:"eta"`
	// Deduplicated says that a waiting task held the DedupKey. If that task was kept, Name and ETA are its own.
	Deduplicated bool `json:"deduplicated"`
	// Err is why this task of a batch was not stored.
	Err error `json:"-"`
}

// Enqueue adds a task, and returns when it is on disk. The options may be nil.
//
// Concurrent calls share a request, and each succeeds or fails alone. Tasks are stored in the order of the calls. Through
// an outage the call is repeated, until its deadline and for at most five minutes, and stores its task only once.
func (q *Queue[P, R]) Enqueue(ctx context.Context, payload P, options *TaskOptions) (Enqueued, error) {
	results, err := q.client.EnqueueBatch(ctx, q.Task(payload, options))
	if results == nil {
		return Enqueued{Err: err}, err
	}
	return results[0], err
}

// EnqueueBatch adds any number of tasks to any queues, in order, as [Queue.Enqueue] does. Each has its own result, and
// the error is that of the first which failed. If a task cannot be encoded, none is sent and there are no results.
func (c *Client) EnqueueBatch(ctx context.Context, tasks ...TaskSpec) (results []Enqueued, err error) {
	trace := c.newTrace()
	defer func() { trace.end(err) }()
	located := func(err error, index int) error {
		if len(tasks) == 1 {
			return err
		}
		return withNote(err, "tasks[%d]", index)
	}
	messages := make([]any, len(tasks))
	for i, task := range tasks {
		message, err := trace.prepare(ctx, task)
		if err != nil {
			return nil, located(err, i)
		}
		messages[i] = queuedTask{task.queue, message}
	}
	results = make([]Enqueued, len(tasks))
	for i, it := range c.enqueues.send(ctx, messages...) {
		if results[i] = it.result; err == nil && it.result.Err != nil {
			err = located(it.result.Err, i)
		}
	}
	return results, err
}

type queuedTask struct {
	Queue string      `json:"queue"`
	Task  taskMessage `json:"task"`
}

// Run enqueues a task and waits for its result, as [Queue.Wait] does. The task is kept for an hour, unless the options
// say otherwise.
func (q *Queue[P, R]) Run(ctx context.Context, payload P, options *TaskOptions) (result R, err error) {
	kept := *orDefault(options, &TaskOptions{})
	if kept.Keep = orDefault(kept.Keep, time.Hour); kept.Keep < 0 {
		return result, invalid("TaskOptions.Keep must not be negative, since only a kept task has a result")
	}
	task, err := q.Enqueue(ctx, payload, &kept)
	if err != nil {
		return result, err
	}
	return q.Wait(ctx, task.Name)
}

// Wait returns the result of a kept task, whether it has ended before the call or ends later. It waits through any outage,
// for as long as ctx allows. Its errors include [ErrTaskFailed], [ErrTaskCancelled], [ErrTaskSkipped] and [ErrResultLost].
func (q *Queue[P, R]) Wait(ctx context.Context, name string) (R, error) {
	return q.Watch(ctx, name, nil)
}

// Watch is like [Queue.Wait], and also calls onProgress with the latest progress whenever the task has saved some.
func (q *Queue[P, R]) Watch(ctx context.Context, name string, onProgress func(Data)) (result R, err error) {
	message := object{"queue": q.name, "name": name, "wait": duration(pollWait)}
	seen := 0
	err = q.client.poll(ctx, "task "+name, func() (bool, error) {
		if onProgress != nil {
			message["seenProgress"] = seen
		}
		var task struct {
			State              State
			Result, Progress   Data
			ResultError, Error string
			ProgressCount      int
		}
		if err := q.client.Call(ctx, "TaskService/WaitTask", message, &task); err != nil {
			return false, err
		}
		if onProgress != nil && task.ProgressCount != seen {
			seen = task.ProgressCount
			onProgress(task.Progress)
		}
		switch {
		case task.State == Failed:
			return true, newError(ErrTaskFailed, "task %s failed: %s", name, task.Error)
		case task.State == Cancelled:
			return true, newError(ErrTaskCancelled, "task %s was cancelled", name)
		case task.State == "SKIPPED":
			return true, newError(ErrTaskSkipped, "task %s was skipped: %s", name, task.Error)
		case task.ResultError != "":
			return true, resultLost(name, task.ResultError)
		case task.State == Completed:
			return true, task.Result.Decode(&result)
		}
		return false, nil
	})
	if failure, hasFailed := err.(*Error); hasFailed {
		failure.TaskName = name
	}
	return result, err
}

func resultLost(name, why string) error {
	return newError(ErrResultLost, "task %s completed, but its result was lost: %s", name, why)
}

// poll repeats a long poll, through any outage, until it says that its subject has ended.
func (c *Client) poll(ctx context.Context, subject string, once func() (hasEnded bool, err error)) error {
	for {
		// Once ctx has ended, the next call fails at once.
		hasEnded, err := once()
		switch {
		case hasEnded || (err != nil && !isOutage(err)):
			return err
		case err != nil && ctx.Err() == context.DeadlineExceeded:
			return newError(ErrDeadlineExceeded, "%s was not seen to end: %w (%s)", subject, ctx.Err(), detailOf(err))
		}
	}
}

// Cancel ends a live task at once. If a worker is running it, the handler's context is cancelled within seconds.
func (q *Queue[P, R]) Cancel(ctx context.Context, name string) error {
	return q.client.Call(ctx, "TaskService/CancelTask", object{"queue": q.name, "name": name}, nil)
}
