package leasehold

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"
)

const (
	resultBytes   = 1 << 20
	progressBytes = 4 << 10
	// errorBytes is as much as the server keeps. A longer text could make the request too large.
	errorBytes = 4 << 10
	// However long a lease is, it is renewed every cancelCheck, because the response is how a worker learns of a cancel.
	cancelCheck      = 2 * time.Second
	progressInterval = time.Second
)

// A Task is what a handler receives.
type Task[P any] struct {
	*TaskInfo
	Payload P
}

// TaskInfo is the part of a [Task] that does not depend on the payload's type.
type TaskInfo struct {
	Queue, Name, Tag, Namespace string
	// Data is the payload as it is stored.
	Data     Data `json:"payload"`
	Metadata map[string]string
	Priority int32
	// Attempt is 1 for the first.
	Attempt int
	// IsLastAttempt says that a failure now would be final.
	IsLastAttempt bool
	// IsKept says that the result will be stored.
	IsKept bool
	// RunAlone says that the task may be what kills its workers, so no other task runs in this process meanwhile.
	RunAlone bool
	// Progress is what an earlier attempt last saved.
	Progress Data
	// Workflow and WorkflowKey are empty unless the task belongs to a workflow. OnFinish has no key.
	Workflow, WorkflowKey string
	// LeaseToken proves to the server that this worker holds the task.
	LeaseToken string

	client *Client
	// leaseEnd is counted on this machine's monotonic clock from when the request was sent, so it is never too late.
	leaseEnd time.Time

	hasProgress    chan struct{}
	unsentProgress atomic.Pointer[[]byte]
}

// SetProgress saves up to 4 KiB for those who watch the task, and for its later attempts. The value is encoded as a result
// is. It is sent in the background: at once, then at most once a second, and before the attempt ends.
func (t *TaskInfo) SetProgress(value any) error {
	bytes, err := encode(value, "the progress")
	if err != nil {
		return err
	} else if len(bytes) > progressBytes {
		return invalid("the progress is %d bytes; the limit is %d (4 KiB)", len(bytes), progressBytes)
	}
	t.unsentProgress.Store(&bytes)
	select {
	case t.hasProgress <- struct{}{}:
	default:
	}
	return nil
}

// Results returns, by key, the results of the completed tasks that this one comes after in its workflow, or of all of
// them for OnFinish. It returns none for a task that has no workflow.
func (t *TaskInfo) Results(ctx context.Context) (map[string]Data, error) {
	if t.Workflow == "" {
		return nil, nil
	}
	return t.client.Workflow(t.Workflow).results(ctx, t.WorkflowKey)
}

// An outcome is the call that tells the server how an attempt ended. The zero value means that there is nothing to tell,
// because the task was cancelled or its lease lost.
type outcome struct {
	method string
	fields object
	// err is the handler's error, if the attempt has failed.
	err error
}

// unused gives a task back with no attempt counted.
var unused = outcome{method: "ModifyLeases", fields: object{"leaseDuration": duration(0), "unused": true}}

func failure(err error) outcome {
	if later := (retryLaterError{}); errors.As(err, &later) {
		return outcome{method: "RescheduleTask", fields: object{"countdown": duration(later.delay)}}
	}
	return outcome{"FailTasks", object{"error": shortened(err), "permanent": errors.As(err, &permanentError{})}, err}
}

// success cannot fail, because a result must not stop its task from completing.
func success(value any) (ended outcome) {
	defer func() {
		if cause := recover(); cause != nil {
			ended = lostResult(fmt.Errorf("encoding the result panicked: %v", cause))
		}
	}()
	result, err := encode(value, "the result")
	if err != nil {
		return lostResult(errors.Unwrap(err))
	} else if len(result) > resultBytes {
		return lostResult(fmt.Errorf("the result is %d bytes; the limit is %d (1 MiB)", len(result), resultBytes))
	}
	return outcome{method: "DeleteTasks", fields: object{"result": result}}
}

func lostResult(cause error) outcome {
	return outcome{method: "DeleteTasks", fields: object{"resultError": shortened(cause)}}
}

func shortened(err error) string { return fmt.Sprintf("%.*v", errorBytes, err) }

// attempt runs the handler, and renews the lease until that returns.
func (r *run) attempt(queue *servedQueue, task *TaskInfo) outcome {
	// After a long poll, the lease is not known to have much time left until the server has said so.
	if task.RunAlone || time.Until(task.leaseEnd) < r.Lease/2 {
		if err := r.renew(task, time.Now().Add(r.Lease), task.RunAlone); err != nil || isClosed(r.stopping) {
			return unused
		}
	}
	ctx, cancel := context.WithCancel(r.handling)
	defer cancel()
	task.hasProgress = make(chan struct{}, 1)
	handled := make(chan outcome, 1)
	go r.handle(ctx, queue, task, handled)

	timer := time.NewTimer(r.renewalInterval())
	defer timer.Stop()
	for hasProgress := task.hasProgress; ; {
		select {
		case ended := <-handled:
			return ended
		case <-r.handling.Done():
			return r.outcomeOf(handled)
		case <-hasProgress:
			if !timer.Stop() {
				<-timer.C
			}
		case <-timer.C:
		}
		interval := r.renewalInterval()
		if hasProgress = task.hasProgress; task.unsentProgress.Load() != nil {
			hasProgress, interval = nil, min(interval, progressInterval)
		}
		// A handler that has finished meanwhile keeps its outcome, since the server accepts a late delete.
		err := r.renew(task, task.leaseEnd, false)
		if err != nil && r.handling.Err() == nil && len(handled) == 0 && (isLeaseLost(err) || time.Now().After(task.leaseEnd)) {
			cancel()
			r.outcomeOf(handled)
			return outcome{}
		}
		timer.Reset(min(interval, time.Until(task.leaseEnd)/2))
	}
}

// outcomeOf waits for an interrupted handler, until shortly after the grace period.
func (r *run) outcomeOf(handled <-chan outcome) outcome {
	select {
	case ended := <-handled:
		return ended
	case <-r.abandoning:
		return unused
	}
}

func (r *run) renewalInterval() time.Duration { return min(cancelCheck, r.Lease/3) }

// renew extends the lease and sends any new progress. It tries until the deadline, or until the grace period ends.
func (r *run) renew(task *TaskInfo, deadline time.Time, announcesStart bool) error {
	ctx, cancel := context.WithDeadline(r.handling, deadline)
	defer cancel()
	sentAt, progress := time.Now(), task.unsentProgress.Load()
	err := r.send(ctx, task, "ModifyLeases", object{"leaseDuration": duration(r.Lease), "start": announcesStart, "progress": progress})
	if err == nil {
		task.leaseEnd = sentAt.Add(r.Lease)
		task.unsentProgress.CompareAndSwap(progress, nil)
	} else if isOutage(err) && r.handling.Err() == nil {
		r.OnError(newError(ErrLeaseExpired, "the lease of %v could not be renewed in time: %w", r.Lease, err), task)
	} else if !errors.Is(err, ErrUnknownTask) && r.handling.Err() == nil {
		r.OnError(err, task)
	}
	return err
}

// handle calls the handler, in a goroutine of its own so that it can outlive the attempt or call runtime.Goexit.
func (r *run) handle(ctx context.Context, queue *servedQueue, task *TaskInfo, handled chan<- outcome) {
	ended, endSpan := outcome{}, func(error) {}
	defer func() {
		if cause := recover(); ended.method == "" {
			if cause == nil {
				cause = "the handler called runtime.Goexit or panic(nil)"
			}
			ended = failure(fmt.Errorf("panic: %v\n\n%s", cause, debug.Stack()))
		}
		endSpan(ended.err)
		handled <- ended
	}()
	handlerCtx := ctx
	if tracer := r.client.config.Tracer; tracer != nil {
		handlerCtx, endSpan = tracer.Process(ctx, task)
	}
	startedAt := time.Now()
	result, err := queue.handle(handlerCtx, task)
	// Slow handlers may finish many at a time, which says nothing about how soon the next slots will be free.
	if time.Since(startedAt) < lookAheadSpan {
		queue.pace.add(1)
	}
	switch {
	case ctx.Err() != nil:
		// The handler may have returned with its work half done, or with an error that only the interruption has caused.
		ended = unused
	case err != nil:
		ended = failure(err)
	case task.IsKept:
		ended = success(result)
	default:
		ended.method = "DeleteTasks"
	}
}

// report tells the server an outcome. It keeps trying through an outage, or the lease would run out and cost an attempt.
func (r *run) report(task *TaskInfo, ended outcome) {
	if ended.err != nil {
		r.OnError(ended.err, task)
	} else if ended.method == "" {
		return
	}
	ctx, cancel := context.WithTimeout(r.calling, repeatLimit)
	defer cancel()
	if progress := task.unsentProgress.Swap(nil); progress != nil {
		// Whatever stops this call stops the next one too, and is reported then.
		_ = r.send(ctx, task, "ModifyLeases", object{"leaseDuration": duration(r.Lease), "progress": progress})
	}
	switch err := r.send(ctx, task, ended.method, ended.fields); {
	case isInvalid(err) && ended.method == "RescheduleTask":
		// Only the server knows how far ahead an ETA may be. The attempt fails, so that the task shows the mistake.
		r.report(task, failure(err))
	case isInvalid(err) && ended.fields["result"] != nil:
		// A proxy may have a lower limit than the server.
		r.report(task, lostResult(err))
	case err != nil && !isLeaseLost(err), errors.Is(err, ErrLeaseExpired) && ended.method == "DeleteTasks":
		// Any other lost lease is what a cancel leads to, or what a repeat finds after an earlier call has succeeded.
		r.OnError(err, task)
	}
}

// send makes a call about a leased task, in a batch if the method has one.
func (r *run) send(ctx context.Context, task *TaskInfo, method string, fields object) error {
	message := object{"queue": task.Queue, "name": task.Name, "leaseToken": task.LeaseToken}
	for name, value := range fields {
		message[name] = value
	}
	if batcher := r.batchers[method]; batcher != nil {
		return batcher.send(ctx, message)[0].result.Err
	}
	return r.client.Call(ctx, "TaskService/"+method, message, nil)
}
