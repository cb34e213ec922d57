package leasehold

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"
)

const (
	resultBytes   = 1 << 20
	progressBytes = 4 << 10
	errorBytes    = 4 << 10
	// However long a lease is, it is renewed every cancelCheck, because the response is how a worker learns of a cancel.
	cancelCheck      = 2 * time.Second
	progressInterval = time.Second
	// An interrupted handler gets cleanUp to return, so that it has usually stopped when another worker gets its task.
	cleanUp = 500 * time.Millisecond
)

// A Task is what a handler receives.
type Task[P any] struct {
	*TaskInfo
	Payload P
}

// TaskInfo is the part of a [Task] that does not depend on the payload's type.
type TaskInfo struct {
	Queue     string `json:"queue"`
	Name      string `json:"name"`
	Tag       string `json:"tag"`
	Namespace string `json:"namespace"`
	// Data is the payload as it is stored.
	Data     Data              `json:"payload"`
	Metadata map[string]string `json:"metadata"`
	Priority int32             `json:"priority"`
	// Attempt is 1 for the first.
	Attempt int `json:"attempt"`
	// IsLastAttempt says that a failure now would be final.
	IsLastAttempt bool `json:"isLastAttempt"`
	// IsKept says that the result will be stored.
	IsKept bool `json:"isKept"`
	// RunAlone says that the task may be what kills its workers, so no other task runs in this process meanwhile.
	RunAlone bool `json:"runAlone"`
	// Progress is what an earlier attempt last saved.
	Progress Data `json:"progress"`
	// Workflow and WorkflowKey are empty unless the task belongs to a workflow. OnFinish has no key.
	Workflow    string `json:"workflow"`
	WorkflowKey string `json:"workflowKey"`
	// LeaseToken proves to the server that this worker holds the task.
	LeaseToken string `json:"leaseToken"`

	client *Client
	// leaseEnd is counted on this machine's monotonic clock from when the request was sent, so it is never too late.
	leaseEnd time.Time

	hasProgress    chan struct{}
	mutex          sync.Mutex
	unsentProgress *[]byte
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
	// JSON would take a nil slice for no change.
	bytes = append([]byte{}, bytes...)
	t.mutex.Lock()
	t.unsentProgress = &bytes
	t.mutex.Unlock()
	select {
	case t.hasProgress <- struct{}{}:
	default:
	}
	return nil
}

// progressToSend returns the progress that the server lacks, or nil. confirmed is a value that the server has just stored.
func (t *TaskInfo) progressToSend(confirmed *[]byte) *[]byte {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.unsentProgress == confirmed {
		t.unsentProgress = nil
	}
	return t.unsentProgress
}

// Results returns, by key, the results of the completed tasks that this one comes after in its workflow, or of all of
// them for OnFinish. It returns none for a task that has no workflow.
func (t *TaskInfo) Results(ctx context.Context) (map[string]Data, error) {
	if t.Workflow == "" {
		return nil, nil
	}
	return t.client.Workflow(t.Workflow).results(ctx, t.WorkflowKey)
}

// A leaseMessage is a request about a leased task. Each method takes some of the fields.
type leaseMessage struct {
	Queue         string    `json:"queue"`
	Name          string    `json:"name"`
	LeaseToken    string    `json:"leaseToken"`
	LeaseDuration *duration `json:"leaseDuration,omitempty"`
	Unused        bool      `json:"unused,omitempty"`
	Start         bool      `json:"start,omitempty"`
	Progress      *[]byte   `json:"progress,omitempty"`
	Result        []byte    `json:"result,omitempty"`
	ResultError   string    `json:"resultError,omitempty"`
	Error         string    `json:"error,omitempty"`
	Permanent     bool      `json:"permanent,omitempty"`
}

func (t *TaskInfo) message() leaseMessage {
	return leaseMessage{Queue: t.Queue, Name: t.Name, LeaseToken: t.LeaseToken}
}

// An outcome says how an attempt ended. The zero value is a success with no result.
type outcome struct {
	// isLost means that the task was cancelled or its lease lost, so there is nothing to tell the server.
	isLost bool
	// isUnused means that the task is given back with no attempt counted.
	isUnused    bool
	retryLater  *retryLaterError
	err         error
	errorText   string
	isPermanent bool
	result      []byte
	resultError string
}

// attempt runs the handler, and renews the lease until that returns.
func (r *run) attempt(queue *servedQueue, task *TaskInfo, announcesStart bool) outcome {
	// After a long poll, the lease is not known to have much time left until the server has said so.
	if announcesStart || time.Until(task.leaseEnd) < r.Lease/2 {
		if err := r.renew(task, time.Now().Add(r.Lease), announcesStart); err != nil || isClosed(r.stopping) {
			return outcome{isUnused: true}
		}
	}
	ctx, cancel := context.WithCancel(r.handling)
	defer cancel()
	task.hasProgress = make(chan struct{}, 1)
	handled := make(chan outcome, 1)
	go r.handle(ctx, queue, task, handled)

	timer := time.NewTimer(r.renewalInterval())
	defer timer.Stop()
	hasProgress, isLost := task.hasProgress, false
	for {
		select {
		case ended := <-handled:
			ended.isLost = isLost
			return ended
		case <-r.handling.Done():
			select {
			case ended := <-handled:
				ended.isLost = isLost
				return ended
			case <-time.After(cleanUp):
				return outcome{isUnused: true, isLost: isLost}
			}
		case <-hasProgress:
			if !timer.Stop() {
				<-timer.C
			}
		case <-timer.C:
		}
		interval := r.renewalInterval()
		if hasProgress = task.hasProgress; task.progressToSend(nil) != nil {
			hasProgress, interval = nil, min(interval, progressInterval)
		}
		err := r.renew(task, task.leaseEnd, false)
		if err != nil && r.handling.Err() == nil && (isLeaseLost(err) || time.Now().After(task.leaseEnd)) {
			// A handler that has finished meanwhile keeps its outcome, since the server accepts a late delete.
			hasProgress, isLost = nil, len(handled) == 0
			cancel()
		} else {
			timer.Reset(min(interval, time.Until(task.leaseEnd)/2))
		}
	}
}

func (r *run) renewalInterval() time.Duration { return min(cancelCheck, r.Lease/3) }

// renew extends the lease and sends any new progress. It tries until the deadline, or until the grace period ends.
func (r *run) renew(task *TaskInfo, deadline time.Time, announcesStart bool) error {
	ctx, cancel := context.WithDeadline(r.handling, deadline)
	defer cancel()
	sentAt := time.Now()
	err := r.sendRenewal(ctx, task, announcesStart)
	if err == nil {
		task.leaseEnd = sentAt.Add(r.Lease)
	} else if isOutage(err) && r.handling.Err() == nil {
		r.OnError(newError(ErrLeaseExpired, "the lease of %v could not be renewed in time: %w", r.Lease, err), task)
	} else if !errors.Is(err, ErrUnknownTask) && r.handling.Err() == nil {
		r.OnError(err, task)
	}
	return err
}

func (r *run) sendRenewal(ctx context.Context, task *TaskInfo, announcesStart bool) error {
	message := task.message()
	message.LeaseDuration, message.Start, message.Progress = (*duration)(&r.Lease), announcesStart, task.progressToSend(nil)
	err := r.changes.do(ctx, message)
	if err == nil {
		task.progressToSend(message.Progress)
	}
	return err
}

// handle calls the handler, in a goroutine of its own so that it can outlive the attempt or call runtime.Goexit.
func (r *run) handle(ctx context.Context, queue *servedQueue, task *TaskInfo, handled chan<- outcome) {
	var ended outcome
	hasReturned, endSpan := false, func(error) {}
	defer func() {
		if cause := recover(); cause != nil {
			ended = failure(fmt.Errorf("panic: %v\n\n%s", cause, debug.Stack()))
		} else if !hasReturned {
			ended = failure(fmt.Errorf("the handler called runtime.Goexit or panic(nil)\n\n%s", debug.Stack()))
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
		ended.isUnused = true
	case err != nil:
		ended = failure(err)
	case task.IsKept:
		ended.result, ended.resultError = encodeResult(result)
	}
	hasReturned = true
}

func failure(err error) outcome {
	var later retryLaterError
	if errors.As(err, &later) {
		return outcome{retryLater: &later}
	}
	return outcome{err: err, errorText: shortened(fmt.Sprint(err)), isPermanent: errors.As(err, &permanentError{})}
}

// encodeResult never fails, because a result must not stop its task from completing.
func encodeResult(value any) (result []byte, resultError string) {
	defer func() {
		if cause := recover(); cause != nil {
			result, resultError = nil, shortened(fmt.Sprintf("encoding the result panicked: %v", cause))
		}
	}()
	result, err := encode(value, "the result")
	if err != nil {
		return nil, shortened(errors.Unwrap(err).Error())
	} else if len(result) > resultBytes {
		return nil, fmt.Sprintf("the result is %d bytes; the limit is %d (1 MiB)", len(result), resultBytes)
	}
	return result, ""
}

func shortened(text string) string { return text[:min(len(text), errorBytes)] }

// report tells the server an outcome. It keeps trying through an outage, or the lease would run out and cost an attempt.
func (r *run) report(task *TaskInfo, ended outcome) {
	if ended.err != nil {
		r.OnError(ended.err, task)
	}
	if ended.isLost {
		return
	}
	ctx, cancel := context.WithTimeout(r.calling, repeatLimit)
	defer cancel()
	if task.progressToSend(nil) != nil {
		_ = r.sendRenewal(ctx, task, false) // Whatever has stopped this call stops the next one too, and is reported then.
	}

	var err error
	message := task.message()
	switch {
	case ended.isUnused:
		message.LeaseDuration, message.Unused = new(duration), true
		err = r.changes.do(ctx, message)
	case ended.retryLater != nil:
		request := object{"queue": task.Queue, "name": task.Name, "leaseToken": task.LeaseToken, "countdown": duration(ended.retryLater.delay)}
		if err = r.client.call(ctx, "TaskService/RescheduleTask", repeatable, request, nil); isInvalid(err) {
			// Only the server knows how far ahead an ETA may be. The attempt fails, so that the task shows the mistake.
			r.report(task, failure(err))
			return
		}
	case ended.err != nil:
		message.Error, message.Permanent = ended.errorText, ended.isPermanent
		err = r.failures.do(ctx, message)
	default:
		message.Result, message.ResultError = ended.result, ended.resultError
		if err = r.deletes.do(ctx, message); isInvalid(err) && ended.result != nil {
			// A proxy may have a lower limit than the server.
			r.report(task, outcome{resultError: err.Error()})
			return
		}
		if errors.Is(err, ErrLeaseExpired) {
			r.OnError(err, task)
		}
	}
	// A lost lease is what a cancel leads to, and what a repeat finds after an earlier call has succeeded.
	if err != nil && !isLeaseLost(err) {
		r.OnError(err, task)
	}
}
