package leasehold

import (
	"context"
	"log"
	"math"
	"runtime"
	"sync"
	"time"
	"unicode/utf8"
)

const (
	// A worker asks for as many extra tasks as it has been finishing in lookAheadSpan, and keeps them for longestInHand.
	lookAheadSpan = 20 * time.Millisecond
	longestInHand = 90 * time.Millisecond
	// After the grace period, a handler gets cleanUp to return, so that it has usually stopped when another worker gets
	// its task. The worker has windUp to give the tasks back.
	cleanUp = 500 * time.Millisecond
	windUp  = 1700 * time.Millisecond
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
	// isFar is true if the last call that did not wait took so long that extra tasks could only have been given back.
	isFar bool
}

// NewWorker returns a worker that has no queues yet.
func NewWorker(client *Client, options WorkerOptions) *Worker {
	options.Concurrency, options.Lease = orDefault(options.Concurrency, 1), orDefault(options.Lease, time.Minute)
	// The limit keeps the sums of times from overflowing.
	options.Grace = min(orDefault(options.Grace, 25*time.Second), math.MaxInt64/2)
	if options.OnError == nil {
		options.OnError = logError
	}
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
// It returns an error only if a setting or a queue's name is wrong, or the client has been closed. It outlasts any outage.
func (w *Worker) Run(ctx context.Context) (err error) {
	if err := w.check(); err != nil {
		return err
	}
	polling, stopPolling := context.WithCancel(ctx)
	handling, interruptHandlers := context.WithCancel(valuesOnly{ctx})
	abandoning, abandonHandlers := context.WithCancel(context.Background())
	calling, stopCalling := context.WithCancel(w.client.open)
	defer stopCalling()
	defer interruptHandlers()
	r := &run{
		WorkerOptions: w.options, client: w.client, batchers: map[string]*batcher{},
		stopping: polling.Done(), handling: handling, abandoning: abandoning.Done(), calling: calling,
		slots: make(chan struct{}, w.options.Concurrency), unconfirmed: make(chan struct{}, batchItems),
		// A renewal on a dead link must be given up while there is still time for another.
		patience: min(defaultPatience, time.Second/2+w.options.Lease/4),
	}
	for _, method := range []string{"DeleteTasks", "FailTasks", "ModifyLeases"} {
		r.batchers[method] = &batcher{client: w.client, open: calling, method: "TaskService/" + method, patience: r.patience}
	}
	refusals := make(chan error, len(w.queues))
	for _, queue := range w.queues {
		queue := queue
		r.spawn(func() { refusals <- r.serve(queue) })
	}

	grace := r.Grace - min(r.Grace, 0)
	select {
	case <-ctx.Done():
	case err = <-refusals:
	case <-w.client.open.Done():
		err, grace = w.client.gaveUp(nil, false, nil), 0
	}
	stopPolling()
	defer time.AfterFunc(grace, interruptHandlers).Stop()
	defer time.AfterFunc(grace+cleanUp, abandonHandlers).Stop()
	defer time.AfterFunc(grace+windUp, stopCalling).Stop()
	r.goroutines.Wait()
	return err
}

func (w *Worker) check() error {
	switch o := w.options; {
	case o.Concurrency < 0:
		return invalid("WorkerOptions.Concurrency must not be negative")
	case o.Lease < 100*time.Millisecond || o.Lease > 7*24*time.Hour:
		return invalid("WorkerOptions.Lease must be from 100ms to 7 days, not %v", o.Lease)
	case !utf8.ValidString(o.Tag):
		return invalid("WorkerOptions.Tag must be valid UTF-8")
	case len(w.queues) == 0:
		return invalid("the worker has no handler: call Queue.Handle before Run")
	}
	names := map[string]bool{}
	for _, queue := range w.queues {
		if queue.handle == nil || names[queue.name] {
			return invalid("the queue %q must have exactly one handler, and that must not be nil", queue.name)
		}
		names[queue.name] = true
	}
	return nil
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

// A run is the state of one call of [Worker.Run]. A stop has four steps: stopping is closed, handling ends with the
// grace period, abandoning is closed, and calling ends when there is no more time to tell the server anything.
type run struct {
	WorkerOptions
	client               *Client
	batchers             map[string]*batcher
	patience             time.Duration
	stopping, abandoning <-chan struct{}
	handling, calling    context.Context
	goroutines           sync.WaitGroup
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

// A poll is one request for tasks. Its first wanted tasks need a slot at once, because a crash may cost them their last
// attempt. The server has chosen the extra ones as fit to wait in hand.
type poll struct {
	wanted, extra int
	// A poll that does not wait has reserved the slots of its wanted tasks.
	waits    bool
	reserved int
	claimed  <-chan struct{}
	sentAt   time.Time
	tasks    []*TaskInfo
}

// serve leases one queue's tasks and starts them, until the stop or until the server refuses the request as invalid.
//
// A busy queue takes its turn for the free slots, and keeps them during a call that does not wait. Once it gets fewer
// tasks than slots, it is idle: it holds no slot, and makes a long poll.
func (r *run) serve(queue *servedQueue) error {
	for isIdle, failures := false, 0; r.takeSlot(nil, nil); {
		// Quick handlers that have just been started get the chance to finish, so that one call can fill all their slots.
		runtime.Gosched()
		p := &poll{wanted: 1, waits: isIdle}
		for p.wanted < batchItems && r.tryTakeSlot() {
			p.wanted++
		}
		if isIdle {
			r.freeSlots(p.wanted)
		} else if p.reserved = p.wanted; !r.NoLookAhead && !queue.isFar {
			p.extra = min(queue.pace.add(0), batchItems-p.wanted)
		}
		if p.claimed = process.enter(r.stopping); p.claimed == nil {
			break
		}
		err := r.lease(queue, p)
		isIdle = r.dispatch(queue, p) && len(p.tasks) < p.wanted
		if err = withNote(err, "leasing from queue %s", queue.name); err == nil {
			failures = 0
		} else if isInvalid(err) {
			return err
		} else if !isClosed(r.stopping) {
			r.OnError(err, nil)
			r.client.backOff(failures+2, r.stopping)
			failures++
		}
	}
	return nil
}

// lease makes a poll that has entered the gate. Its tasks take its place there.
func (r *run) lease(queue *servedQueue, p *poll) error {
	defer func() { process.add(len(p.tasks) - 1) }()
	server, err := r.client.connect(r.calling, r.patience)
	if err != nil {
		return err
	}
	call := request{method: "TaskService/LeaseTasks", patience: defaultPatience}
	if p.waits {
		call.wait, call.interrupts = pollWait, [...]<-chan struct{}{r.stopping, p.claimed, server.failed}
	}
	call.body = marshal(object{
		"queue": queue.name, "maxTasks": p.wanted, "extraTasks": p.extra, "wait": duration(call.wait),
		"leaseDuration": duration(r.Lease), "tag": r.Tag, "announcesStart": true,
	})
	var response struct{ Tasks []*TaskInfo }
	p.sentAt = time.Now()
	if err := r.client.post(r.calling, server, call, &response); err != nil {
		return err
	}
	if !p.waits {
		queue.isFar = time.Since(p.sentAt) > longestInHand
	}
	for _, task := range response.Tasks {
		task.Queue, task.client, task.leaseEnd = queue.name, r.client, p.sentAt.Add(r.Lease)
	}
	p.tasks = response.Tasks
	return nil
}

// dispatch starts each task of a poll or gives it back, and reports whether it has started them all. While extra tasks
// wait for their slots it asks for the next ones, so that quick handlers do not wait for the server.
func (r *run) dispatch(queue *servedQueue, p *poll) bool {
	for i, task := range p.tasks {
		if task.RunAlone {
			r.freeSlots(p.reserved)
			r.giveBack(append(p.tasks[:i:i], p.tasks[i+1:]...))
			r.runAlone(queue, task)
			return false
		}
	}
	// At a lower pace, a poll for the free slots brings more.
	for pace := queue.pace.add(0); len(p.tasks) > p.wanted && pace >= r.Concurrency; pace = queue.pace.add(0) {
		next := &poll{extra: min(pace, batchItems), claimed: p.claimed}
		leased := make(chan error)
		process.add(1)
		go func() { leased <- r.lease(queue, next) }()
		hasStartedAll := r.start(queue, p)
		<-leased // A failure brings no tasks, and the next poll reports it if it lasts.
		if p = next; !hasStartedAll {
			r.giveBack(p.tasks)
			return false
		}
	}
	return r.start(queue, p)
}

// start starts tasks in order for as long as they find slots, and gives the rest back.
func (r *run) start(queue *servedQueue, p *poll) (hasStartedAll bool) {
	inHand, cancel := context.WithDeadline(context.Background(), p.sentAt.Add(min(longestInHand, r.Lease/3)))
	defer cancel()
	started := 0
	for ; started < len(p.tasks) && !isClosed(r.stopping) && !isClosed(p.claimed); started++ {
		if p.reserved > 0 {
			p.reserved--
		} else if (started < p.wanted && !r.tryTakeSlot()) || (started >= p.wanted && !r.takeSlot(inHand.Done(), p.claimed)) {
			break
		}
		task := p.tasks[started]
		r.spawn(func() { r.runInSlot(queue, task) })
	}
	r.freeSlots(p.reserved)
	r.giveBack(p.tasks[started:])
	return started == len(p.tasks)
}

func (r *run) runInSlot(queue *servedQueue, task *TaskInfo) {
	defer process.add(-1)
	outcome := r.attempt(queue, task)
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
			r.report(task, unused)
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

func (p *pace) add(finished float64) int {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	now := time.Now()
	p.count, p.at = p.count*math.Exp(-float64(now.Sub(p.at))/float64(lookAheadSpan))+finished, now
	return int(p.count)
}
