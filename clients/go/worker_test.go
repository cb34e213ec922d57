package leasehold

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// The conformance suite covers what all workers have in common. These tests cover what is Go's own.

type brokenResult struct{}

func (brokenResult) MarshalJSON() ([]byte, error) { panic("no way") }

func TestHowAHandlerEnds(t *testing.T) {
	queue := newQueue[string, any](t, connect(t, Config{}))
	var hasPostponed atomic.Bool
	work(t, queue, WorkerOptions{Concurrency: 2}, func(_ context.Context, task *Task[string]) (any, error) {
		switch task.Payload {
		case "panic":
			panic("boom")
		case "exit":
			runtime.Goexit()
		case "permanent":
			return nil, fmt.Errorf("wrapped: %w", Permanent(errors.New("hopeless \xff")))
		case "nil error":
			return nil, (*Error)(nil)
		case "too late":
			return nil, RetryLater(1000 * 24 * time.Hour)
		case "later":
			if !hasPostponed.Swap(true) {
				return nil, RetryLater(-time.Second)
			}
		case "infinite":
			return math.Inf(1), nil
		case "broken":
			return brokenResult{}, nil
		}
		return task.Attempt, nil
	})
	ctx := within(t, testPatience)
	for _, c := range []struct {
		payload  string
		reason   Reason
		words    string
		attempts int
	}{
		{"panic", ErrTaskFailed, "panic: boom\n\ngoroutine", 3},
		{"exit", ErrTaskFailed, "runtime.Goexit", 3},
		{"permanent", ErrTaskFailed, "wrapped: hopeless", 1},
		{"nil error", ErrTaskFailed, "nil pointer", 3},
		{"too late", ErrTaskFailed, "INVALID_ETA", 3},
		{"infinite", ErrResultLost, "unsupported value", 1},
		{"broken", ErrResultLost, "no way", 1},
	} {
		_, err := queue.Run(ctx, c.payload, nil)
		failsWith(t, err, c.reason, c.words)
		equal(t, queue.stored(err.(*Error).TaskName).Attempts, c.attempts)
	}
	equal(t, must(queue.Run(ctx, "later", nil)), 1.0)
	failsWith(t, errorOf(NewQueue[int, any](queue.client, queue.name).Run(ctx, 7, nil)), ErrTaskFailed, "into *string")
}

func TestAResultThatAProxyRefusesDoesNotStopItsTask(t *testing.T) {
	queue := newQueue[int, []byte](t, connectThrough(t, func(e exchange) bool {
		return len(e.body) > 10_000 && e.errorPage(http.StatusRequestEntityTooLarge)
	}))
	work(t, queue, WorkerOptions{}, func(_ context.Context, task *Task[int]) ([]byte, error) { return make([]byte, task.Payload), nil })
	failsWith(t, errorOf(queue.Run(within(t, testPatience), 20_000, nil)), ErrResultLost, "client_max_body_size")
}

func TestProgressIsWatchedAndOutlastsAnAttempt(t *testing.T) {
	queue := newQueue[any, int](t, connect(t, Config{}))
	wasSeen := make(chan struct{})
	work(t, queue, WorkerOptions{}, func(_ context.Context, task *Task[any]) (page int, err error) {
		if task.Attempt > 1 {
			err = task.Progress.Decode(&page)
			return page, err
		}
		if task.SetProgress(make([]byte, progressBytes+1)) == nil {
			t.Error("too much progress was accepted")
		}
		must(0, task.SetProgress(1))
		<-wasSeen
		for page = 2; page <= 500; page++ {
			must(0, task.SetProgress(page))
		}
		return 0, errors.New("try again")
	})
	var seen []string
	page, err := queue.Watch(within(t, testPatience), must(queue.Enqueue(background, nil, nil)).Name, func(progress Data) {
		if seen = append(seen, string(progress)); len(seen) == 1 {
			close(wasSeen)
		}
	})
	equal(t, []any{page, err, seen[0], seen[len(seen)-1]}, []any{500, nil, "1", "500"})
}

func TestWaitingAndCancelling(t *testing.T) {
	queue := newQueue[int, any](t, connect(t, Config{}))
	name := must(queue.Enqueue(background, 1, nil)).Name
	_, err := queue.Wait(within(t, 50*time.Millisecond), name)
	failsWith(t, err, context.DeadlineExceeded, "DEADLINE_EXCEEDED: task "+name)
	equal(t, []any{err.(*Error).TaskName, errors.Is(err, ErrTransient)}, []any{name, false})
	equal(t, queue.Cancel(background, name), nil)
	failsWith(t, errorOf(queue.Wait(background, name)), ErrTaskCancelled, name)
	failsWith(t, queue.Cancel(background, "missing"), ErrUnknownTask, "")
}

func TestAStopSavesProgressAndGivesTheTaskBack(t *testing.T) {
	queue := newQueue[int, any](t, connect(t, Config{}))
	name := must(queue.Enqueue(background, 1, nil)).Name
	started := make(chan struct{})
	stop := work(t, queue, WorkerOptions{Grace: -1}, func(ctx context.Context, task *Task[int]) (any, error) {
		close(started)
		<-ctx.Done()
		must(0, task.SetProgress("half"))
		return nil, ctx.Err()
	})
	<-started
	stop()
	task := queue.stored(name)
	equal(t, []any{task.State, task.Attempts, string(task.Progress)}, []any{due, 0, `"half"`})
}

func TestAStopThatRacesWithAnEnqueueLeavesNothingLeased(t *testing.T) {
	client := connect(t, Config{})
	for round := 0; round < 40; round++ {
		queue := newQueue[int, any](t, client)
		stop := work(t, queue, WorkerOptions{}, func(context.Context, *Task[int]) (any, error) { return nil, nil })
		time.Sleep(10 * time.Millisecond)
		time.AfterFunc(time.Duration(round)*50*time.Microsecond, stop)
		name := must(queue.Enqueue(background, 1, nil)).Name
		stop()
		eventually(t, "the task is completed or was given back", func() bool {
			task := queue.stored(name)
			return task.State == Completed || (task.State == due && task.Attempts == 0)
		})
	}
}

func TestTasksInHandGoBackWhenAHandlerTurnsSlow(t *testing.T) {
	client := connect(t, Config{})
	queue := newQueue[int, any](t, client)
	var tasks []TaskSpec
	for i := 0; i < 900; i++ {
		tasks = append(tasks, queue.Task(i, nil))
	}
	names := must(client.EnqueueBatch(background, tasks...))
	var handled atomic.Int32
	release := make(chan struct{})
	defer close(release)
	work(t, queue, WorkerOptions{Grace: math.MaxInt64}, func(_ context.Context, task *Task[int]) (any, error) {
		if want := int(handled.Add(1)) - 1; task.Payload != want || task.Attempt != 1 {
			t.Errorf("task %d ran in place of %d, in attempt %d", task.Payload, want, task.Attempt)
		} else if want == 500 {
			<-release
		}
		return nil, nil
	})
	eventually(t, "only the slow task is leased", func() bool {
		var summary struct{ Leased struct{ Tasks string } }
		must(0, client.Call(background, "TaskService/SummarizeTasks", object{"queue": queue.name}, &summary))
		return handled.Load() == 501 && summary.Leased.Tasks == "1" && queue.stored(names[500].Name).State == leased
	})
	release <- struct{}{}
	eventually(t, "the queue is empty", func() bool { return len(queue.payloads()) == 0 })
}

func TestOnlyQuickHandlersOnAQuickLinkLookAhead(t *testing.T) {
	for _, c := range []struct {
		options      WorkerOptions
		takes, link  time.Duration
		wantsToAsk   bool
		tasksToServe int
	}{
		{WorkerOptions{}, 0, 0, true, 200},
		{WorkerOptions{NoLookAhead: true}, 0, 0, false, 30},
		{WorkerOptions{Concurrency: 10}, 25 * time.Millisecond, 0, false, 30},
		{WorkerOptions{Concurrency: 10}, 0, longestInHand + time.Millisecond, false, 50},
	} {
		link := c.link
		var hasAsked atomic.Bool
		client := connectThrough(t, func(e exchange) bool {
			if strings.Contains(e.body, `"extraTasks":`) && !strings.Contains(e.body, `"extraTasks":0`) {
				hasAsked.Store(true)
			}
			time.Sleep(link)
			return false
		})
		queue := newQueue[int, any](t, client)
		var tasks []TaskSpec
		for i := 0; i < c.tasksToServe; i++ {
			tasks = append(tasks, queue.Task(i, nil))
		}
		must(client.EnqueueBatch(background, tasks...))
		takes := c.takes
		stop := work(t, queue, c.options, func(context.Context, *Task[int]) (any, error) {
			time.Sleep(takes)
			return nil, nil
		})
		eventually(t, "the queue is empty", func() bool { return len(queue.payloads()) == 0 })
		stop()
		equal(t, hasAsked.Load(), c.wantsToAsk)
	}
}

// newSuspect enqueues a task, and lets two of its leases run out.
func newSuspect(t *testing.T, queue *Queue[int, any]) string {
	name := must(queue.Enqueue(background, 1, nil)).Name
	for i := 0; i < 2; i++ {
		message := object{"queue": queue.name, "maxTasks": 1, "leaseDuration": "0.05s", "wait": duration(pollWait)}
		equal(t, queue.client.Call(background, "TaskService/LeaseTasks", message, nil), nil)
	}
	return name
}

func TestASuspectWaitsForTheOtherWorkersOfItsProcess(t *testing.T) {
	client := connect(t, Config{})
	slow, suspects := newQueue[int, any](t, client), newQueue[int, any](t, client)
	slowName, suspectName := must(slow.Enqueue(background, 1, nil)).Name, newSuspect(t, suspects)
	started, release := make(chan struct{}), make(chan struct{})
	work(t, slow, WorkerOptions{Concurrency: 2}, func(context.Context, *Task[int]) (any, error) {
		close(started)
		<-release
		return nil, nil
	})
	<-started
	work(t, suspects, WorkerOptions{}, func(_ context.Context, task *Task[int]) (any, error) {
		return []any{task.RunAlone, slow.stored(slowName).State}, nil
	})
	eventually(t, "the suspect is held", func() bool {
		task := suspects.stored(suspectName)
		return task.State == leased && task.Attempts == 3
	})
	close(release)
	equal(t, must(suspects.Wait(within(t, testPatience), suspectName)), []any{true, "COMPLETED"})
}

func TestASuspectDoesNotWaitForEverForAHandlerThatWaitsForItsProcess(t *testing.T) {
	defer func(usual time.Duration) { process.patience = usual }(process.patience)
	process.patience = 500 * time.Millisecond
	client := connect(t, Config{})
	parents, children := newQueue[int, any](t, client), newQueue[int, any](t, client)
	parent, suspect := must(parents.Enqueue(background, 1, nil)).Name, newSuspect(t, children)
	started := make(chan struct{})
	stopParents := work(t, parents, WorkerOptions{}, func(ctx context.Context, _ *Task[int]) (any, error) {
		close(started)
		for task := children.stored(suspect); task.State != leased || task.Attempts < 3; task = children.stored(suspect) {
			time.Sleep(5 * time.Millisecond)
		}
		return children.Run(ctx, 2, nil)
	})
	<-started
	stopChildren := work(t, children, WorkerOptions{Concurrency: 2}, func(_ context.Context, task *Task[int]) (any, error) { return task.Payload, nil })
	equal(t, must(parents.Wait(within(t, testPatience), parent)), 2.0)
	equal(t, must(children.Wait(within(t, testPatience), suspect)), 1.0)
	stopParents()
	stopChildren()
}

func TestAWorkerReportsErrorsAndEndsWithItsClient(t *testing.T) {
	client := connect(t, Config{})
	errs := make(chan error, 100)
	worker := NewWorker(client, WorkerOptions{OnError: func(err error, _ *TaskInfo) {
		errs <- err
		client.Close()
	}})
	NewQueue[int, any](client, "missing").Handle(worker, func(context.Context, *Task[int]) (any, error) { return nil, nil })
	failsWith(t, worker.Run(background), ErrCancelled, "the client was closed")
	failsWith(t, <-errs, ErrUnknownQueue, "leasing from queue missing")
}

type traceKey struct{}

// contextTracer carries a string from the caller's context to the handler's.
type contextTracer struct{ openSpans *atomic.Int32 }

func (c contextTracer) Send(ctx context.Context, _ string, metadata map[string]string) func(error) {
	c.openSpans.Add(1)
	metadata["traceparent"], metadata["baggage"] = ctx.Value(traceKey{}).(string), "b"
	return func(error) { c.openSpans.Add(-1) }
}

func (c contextTracer) Process(ctx context.Context, task *TaskInfo) (context.Context, func(error)) {
	c.openSpans.Add(1)
	return context.WithValue(ctx, traceKey{}, task.Metadata["traceparent"]), func(error) { c.openSpans.Add(-1) }
}

func TestEachTaskKeepsItsCallersTrace(t *testing.T) {
	tracer := contextTracer{new(atomic.Int32)}
	queue := newQueue[any, string](t, connect(t, Config{Tracer: tracer}))
	work(t, queue, WorkerOptions{Concurrency: 8}, func(ctx context.Context, _ *Task[any]) (string, error) { return ctx.Value(traceKey{}).(string), nil })
	traced := func(trace string, metadata map[string]string) string {
		return must(queue.Run(context.WithValue(within(t, testPatience), traceKey{}, trace), nil, &TaskOptions{Metadata: metadata}))
	}
	shared := map[string]string{"a": "b"}
	var callers sync.WaitGroup
	for i := 0; i < 50; i++ {
		callers.Add(1)
		go func(trace string) {
			defer callers.Done()
			if got := traced(trace, shared); got != trace {
				t.Errorf("the task of the trace %s ran in %s", trace, got)
			}
		}(fmt.Sprint(i))
	}
	callers.Wait()
	equal(t, shared, map[string]string{"a": "b"})
	equal(t, traced("mine", map[string]string{"traceparent": "given"}), "given")
	equal(t, traced("mine", map[string]string{"a": strings.Repeat("x", 8192-16)}), "mine")
	equal(t, traced("mine", map[string]string{"a": strings.Repeat("x", 8191)}), "")
	equal(t, tracer.openSpans.Load(), int32(0))
}
