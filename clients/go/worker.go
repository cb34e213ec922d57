package leasehold

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"math"
	"runtime"
	"sync"
	"time"
)

const (
	// A worker asks for as many extra tasks as it has been finishing in lookAheadSpan, and keeps them for longestInHand.
	lookAheadSpan = 20 * time.Millisecond
	longestInHand = 90 * time.Millisecond
	// After the grace period, a stopping worker has windUp to give its tasks back.
	windUp = 1700 * time.Millisecond
)

// WorkerOptions holds the settings of a [Worker]. Every field is optional.
type WorkerOptions struct {
	// Concurrency is how many handlers may run at once, for all the queues together. The default is 1.
	Concurrency int
	// Lease is how long a task stays leased after its worker dies, from 100 ms to 7 days. The default is a minute.
	Lease time.Duration
	// Grace is how long handlers may go on after the stop. The default is 25 seconds, and a negative value gives none.
	Grace time.Duration
	// Tag makes the worker take only the tasks with this tag.
	Tag string
	// NoLookAhead makes the worker lease only the tasks that it can start at once, and keep each task's slot until the
	// server has stored the outcome. That is slower with quick handlers, but a crash then repeats less finished work.
	NoLookAhead bool
	// OnError is called when a handler fails, a lease is lost or a call to the server fails. The worker goes on. The task
	// is nil if the error concerns none. It may be called concurrently. The default writes to the standard logger.
	OnError func(err error, task *TaskInfo)
}

// A Worker runs handlers on the tasks of one or more pull queues. Give it each queue's handler with [Queue.Handle], and
// then call [Worker.Run].
type Worker struct {
	client  *Client
	options WorkerOptions
	queues  []*servedQueue
}

type servedQueue struct {
	name   string
	handle func(context.Context, *TaskInfo) (any, error)
	pace   pace
}

// NewWorker returns a worker that has no queues yet.
func NewWorker(client *Client, options WorkerOptions) *Worker {
	return &Worker{client: client, options: options}
}

// Handle makes the worker run handler on each task of this queue. Call it before [Worker.Run].
//
// If the handler returns no error, the task is completed, and a kept task gets the result. An error, a panic or
// runtime.Goexit fails the attempt, and the task is retried. See also [Permanent] and [RetryLater].
//
// The handler's context is cancelled if the task is cancelled, the lease is lost or the grace period ends. The task is
// then not completed whatever the handler returns, so it can safely stop early.
func (q *Queue[P, R]) Handle(worker *Worker, handler func(ctx context.Context, task *Task[P]) (R, error)) {
	served := &servedQueue{name: q.name}
	if handler != nil {
		served.handle = func(ctx context.Context, info *TaskInfo) (any, error) {
			task := &Task[P]{TaskInfo: info}
			if err := info.Data.Decode(&task.Payload); err != nil {
				return nil, withNote(err, "the payload")
			}
			return handler(ctx, task)
		}
	}
	worker.queues = append(worker.queues, served)
}

// Run works until ctx ends. It then takes no more tasks, and lets the handlers finish. When the grace period is over, it
// cancels their contexts, gives their tasks back with no attempt counted, and returns within 2 more seconds.
//
// It returns an error only if the settings are wrong or the client has been closed. It outlasts any outage.
func (w *Worker) Run(ctx context.Context) error {
	options, err := w.checkedOptions()
	if err != nil {
		return err
	}
	r := &run{
		WorkerOptions: options,
		client:        w.client,
		slots:         make(chan struct{}, options.Concurrency),
		unconfirmed:   make(chan struct{}, batchItems),
	}
	polling, stopPolling := context.WithCancel(ctx)
	handling, interruptHandlers := context.WithCancel(valuesOnly{ctx})
	calling, stopCalling := context.WithCancel(w.client.open)
	defer stopCalling()
	defer interruptHandlers()
	r.stopping, r.handling, r.calling = polling.Done(), handling, calling
	// A renewal on a dead link must be given up while there is still time for another.
	patience := min(defaultPatience, time.Second/2+options.Lease/4)
	r.deletes = &batcher{client: w.client, open: calling, method: "TaskService/DeleteTasks", patience: patience}
	r.failures = &batcher{client: w.client, open: calling, method: "TaskService/FailTasks", patience: patience}
	r.changes = &batcher{client: w.client, open: calling, method: "TaskService/ModifyLeases", patience: patience}
	for _, queue := range w.queues {
		queue := queue
		r.spawn(func() { r.serve(queue) })
	}

	select {
	case <-ctx.Done():
	case <-w.client.open.Done():
		err, options.Grace = w.client.gaveUp(nil, false, nil), -1
	}
	stopPolling()
	if options.Grace < 0 {
		options.Grace = 0
	}
	defer time.AfterFunc(options.Grace, interruptHandlers).Stop()
	defer time.AfterFunc(options.Grace+windUp, stopCalling).Stop()
	r.goroutines.Wait()
	return err
}

func (w *Worker) checkedOptions() (WorkerOptions, error) {
	o := w.options
	o.Concurrency, o.Lease, o.Grace = orDefault(o.Concurrency, 1), orDefault(o.Lease, time.Minute), orDefault(o.Grace, 25*time.Second)
	if o.OnError == nil {
		o.OnError = logError
	}
	const week = 7 * 24 * time.Hour
	switch {
	case o.Concurrency < 0:
		return o, invalid("WorkerOptions.Concurrency must not be negative")
	case o.Lease < 100*time.Millisecond || o.Lease > week:
		return o, invalid("WorkerOptions.Lease must be from 100ms to 7 days, not %v", o.Lease)
	case o.Grace > week:
		return o, invalid("WorkerOptions.Grace must be at most 7 days, not %v", o.Grace)
	case len(o.Tag) > 500 || checkText(TaskOptions{Tag: o.Tag}) != nil:
		return o, invalid("WorkerOptions.Tag must be at most 500 bytes of UTF-8")
	case len(w.queues) == 0:
		return o, invalid("the worker has no handler: call Queue.Handle before Run")
	}
	names := map[string]bool{}
	for _, queue := range w.queues {
		if queue.handle == nil || names[queue.name] {
			return o, invalid("the queue %q must have exactly one handler, and that must not be nil", queue.name)
		}
		names[queue.name] = true
	}
	return o, nil
}

// logError quotes the error, which may hold text from a payload.
func logError(err error, task *TaskInfo) {
	if task == nil {
		log.Printf("leasehold: %q", err)
	} else {
		log.Printf("leasehold: task %s of queue %s, attempt %d: %q", task.Name, task.Queue, task.Attempt, err)
	}
}

// valuesOnly has the values of a context, but does not end with it.
type valuesOnly struct{ context.Context }

func (valuesOnly) Deadline() (time.Time, bool) { return time.Time{}, false }
func (valuesOnly) Done() <-chan struct{}       { return nil }
func (valuesOnly) Err() error                  { return nil }

// A run is the state of one call of [Worker.Run]. A stop has three steps: stopping is closed, handling ends with the
// grace period, and calling ends when there is no more time to tell the server anything.
type run struct {
	WorkerOptions
	client                     *Client
	deletes, failures, changes *batcher
	stopping                   <-chan struct{}
	handling, calling          context.Context
	goroutines                 sync.WaitGroup
	// slots has an element for each slot that is taken. A channel serves its senders in order, so the queues take turns.
	slots chan struct{}
	// unconfirmed limits the tasks that have left their slots before the server has stored their outcomes.
	unconfirmed chan struct{}
}

func (r *run) spawn(work func()) {
	r.goroutines.Add(1)
	go func() {
		defer r.goroutines.Done()
		work()
	}()
}

// serve leases one queue's tasks and starts them, until the stop.
//
// A busy queue takes its turn for the free slots, and keeps them during a call that does not wait. Once it gets fewer
// tasks than slots, it is idle: it holds no slot, and makes a long poll.
func (r *run) serve(queue *servedQueue) {
	isBusy := true
	for failures := 0; ; {
		if !r.takeSlot(nil, nil) {
			return
		}
		// Quick handlers that have just been started get the chance to finish, so that one call can fill all their slots.
		runtime.Gosched()
		wanted := 1
		for wanted < batchItems && r.tryTakeSlot() {
			wanted++
		}
		reserved := wanted
		if !isBusy {
			r.freeSlots(reserved)
			reserved = 0
		}
		claimed, mayPoll := process.enter(r.stopping)
		if !mayPoll {
			r.freeSlots(reserved)
			return
		}
		tasks, err := r.lease(queue, wanted, !isBusy, claimed)
		isBusy = len(tasks) >= wanted
		process.add(len(tasks) - 1)
		r.dispatch(queue, tasks, wanted, reserved, claimed)
		if err == nil || errors.Is(err, errInterrupted) {
			failures = 0
		} else if !isClosed(r.stopping) {
			r.OnError(withNote(err, "leasing from queue %s", queue.name), nil)
			backOff(failures+2, r.stopping, nil)
			failures++
		}
	}
}

func (r *run) lease(queue *servedQueue, wanted int, waits bool, claimed <-chan struct{}) ([]*TaskInfo, error) {
	server, err := r.client.connect(r.calling, r.changes.patience)
	if err != nil {
		return nil, err
	}
	message := object{"queue": queue.name, "maxTasks": wanted, "leaseDuration": duration(r.Lease), "tag": r.Tag, "announcesStart": true}
	call := request{method: "TaskService/LeaseTasks"}
	if waits {
		call.wait, call.interrupts = pollWait, [2]<-chan struct{}{r.stopping, claimed}
		message["wait"] = duration(pollWait)
	} else if !r.NoLookAhead {
		message["extraTasks"] = min(int(queue.pace.add(0)), batchItems-wanted)
	}
	if call.body, err = json.Marshal(message); err != nil {
		return nil, err
	}
	var response struct{ Tasks []*TaskInfo }
	sentAt := time.Now()
	if err := r.client.post(r.calling, server, call, &response); err != nil {
		return nil, err
	}
	for _, task := range response.Tasks {
		task.Queue, task.client, task.leaseEnd = queue.name, r.client, sentAt.Add(r.Lease)
	}
	return response.Tasks, nil
}

// dispatch starts each task or gives it back. The first wanted tasks need a slot at once, because a crash may cost them
// their last attempt. The server has chosen the others as fit to wait in hand.
func (r *run) dispatch(queue *servedQueue, tasks []*TaskInfo, wanted, reserved int, claimed <-chan struct{}) {
	for i, task := range tasks {
		if task.RunAlone {
			r.freeSlots(reserved)
			r.giveBack(append(tasks[:i:i], tasks[i+1:]...))
			r.runAlone(queue, task)
			return
		}
	}
	inHand, cancel := context.WithTimeout(context.Background(), longestInHand)
	defer cancel()
	started := 0
	for ; started < len(tasks) && !isClosed(r.stopping) && !isClosed(claimed); started++ {
		if reserved > 0 {
			reserved--
		} else if started < wanted && !r.tryTakeSlot() {
			break
		} else if started >= wanted && !r.takeSlot(inHand.Done(), claimed) {
			break
		}
		task := tasks[started]
		r.spawn(func() { r.runInSlot(queue, task) })
	}
	r.freeSlots(reserved)
	r.giveBack(tasks[started:])
}

func (r *run) runInSlot(queue *servedQueue, task *TaskInfo) {
	defer process.add(-1)
	outcome := r.attempt(queue, task, false)
	// A crash before the server has the outcome of a last attempt would fail the task, so the next one waits for that.
	if r.NoLookAhead || task.IsLastAttempt {
		defer r.freeSlots(1)
	} else {
		r.unconfirmed <- struct{}{}
		defer func() { <-r.unconfirmed }()
		r.freeSlots(1)
	}
	r.report(task, outcome)
}

// giveBack releases tasks that were never started, so that their leases do not count as attempts. It waits for the
// server, or the next lease would take later tasks ahead of these.
func (r *run) giveBack(tasks []*TaskInfo) {
	var reports sync.WaitGroup
	reports.Add(len(tasks))
	for _, task := range tasks {
		go func(task *TaskInfo) {
			defer reports.Done()
			r.report(task, outcome{isUnused: true})
		}(task)
	}
	reports.Wait()
	process.add(-len(tasks))
}

func (r *run) takeSlot(timeout, claimed <-chan struct{}) bool {
	if isClosed(r.stopping) || isClosed(timeout) {
		return false
	}
	select {
	case r.slots <- struct{}{}:
		return true
	case <-r.stopping:
	case <-timeout:
	case <-claimed:
	}
	return false
}

func (r *run) tryTakeSlot() bool {
	select {
	case r.slots <- struct{}{}:
		return true
	default:
		return false
	}
}

func (r *run) freeSlots(count int) {
	for ; count > 0; count-- {
		<-r.slots
	}
}

// A pace counts the tasks that were finished in about the last lookAheadSpan, by letting each fade away over that time.
type pace struct {
	mutex sync.Mutex
	count float64
	at    time.Time
}

func (p *pace) add(finished float64) float64 {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	now := time.Now()
	p.count, p.at = p.count*math.Exp(-float64(now.Sub(p.at))/float64(lookAheadSpan))+finished, now
	return p.count
}
