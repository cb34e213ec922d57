package leasehold

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func enqueueOne(ctx context.Context, client *Client) error {
	return errorOf(NewQueue[int, any](client, "missing").Enqueue(ctx, 1, nil))
}

func closedURL() string {
	closed := httptest.NewServer(nil)
	closed.Close()
	return closed.URL
}

func (b *batcher) waitingCalls() int {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	return len(b.waiting)
}

func TestWrongArgumentsAreNamed(t *testing.T) {
	for words, config := range map[string]Config{
		"Config.URL or LEASEHOLD_URL must have": {URL: "localhost:8124"},
		"with no user":                          {URL: "http://me:secret@localhost"},
		"Config.Token":                          {URL: serverURL, Token: "two\nlines"},
		"Config.Timeout":                        {URL: serverURL, Timeout: -1},
		"must start with https":                 {URL: serverURL, TLS: &tls.Config{}},
	} {
		failsWith(t, errorOf(NewClient(config)), ErrInvalidRequest, words)
	}
	client := connect(t, Config{})
	queue := newQueue[any, any](t, client)
	for words, options := range map[string]TaskOptions{
		"TaskOptions.Tag":      {Tag: "\xff"},
		"eta":                  {ETA: time.Now().AddDate(9000, 0, 0)},
		"Retry.MaxAttempts":    {Retry: &Retry{MaxAttempts: -1}},
		"TaskOptions.Metadata": {Metadata: map[string]string{"a\xc3": "\xa9"}},
		"priority":             {Priority: 10},
		"method":               {Method: "FETCH"},
	} {
		options := options
		failsWith(t, errorOf(queue.Enqueue(background, 1, &options)), ErrInvalidRequest, words)
	}
	failsWith(t, errorOf(client.EnqueueBatch(background, queue.Task(1, nil), queue.Task(math.NaN(), nil))), ErrInvalidRequest, "NaN (tasks[1])")
	failsWith(t, errorOf(client.EnqueueBatch(background, TaskSpec{})), ErrInvalidRequest, "Queue.Task")
	failsWith(t, errorOf(queue.Enqueue(background, make([]byte, 40<<20), nil)), ErrTaskTooLarge, "the payload is 41943040 bytes")
	equal(t, queue.payloads(), []string(nil))

	for words, options := range map[string]WorkerOptions{"Concurrency": {Concurrency: -1}, "Lease": {Lease: 60}, "no handler": {}} {
		failsWith(t, NewWorker(client, options).Run(background), ErrInvalidRequest, words)
	}
	// Only the server knows these rules, and no repeat could satisfy them.
	for reason, c := range map[Reason][2]string{"INVALID_QUEUE_NAME": {"not a name", ""}, "INVALID_TAG": {queue.name, strings.Repeat("x", 501)}} {
		worker := NewWorker(client, WorkerOptions{Tag: c[1]})
		NewQueue[int, any](client, c[0]).Handle(worker, func(context.Context, *Task[int]) (any, error) { return nil, nil })
		failsWith(t, worker.Run(within(t, testPatience)), reason, "leasing from queue "+c[0])
	}
}

func TestATaskKeepsWhatItWasGiven(t *testing.T) {
	client := connect(t, Config{})
	queue := newQueue[Data, any](t, client)
	payload, options := Data("1"), &TaskOptions{Name: "one", Metadata: map[string]string{"user": "ada"}}
	task := queue.Task(payload, options)
	payload[0], options.Metadata["user"] = '2', "bob"
	must(client.EnqueueBatch(background, task))
	equal(t, []any{queue.payloads(), queue.stored("one").Spec["metadata"]}, []any{[]string{"1"}, object{"user": "ada"}})
	var copied Data
	equal(t, []any{payload.Decode(&copied), copied}, []any{nil, payload})
}

func TestPrintingAClientShowsNoToken(t *testing.T) {
	client := connect(t, Config{})
	equal(t, strings.Contains(fmt.Sprintf("%v %+v %#v", client, client, client), token), false)
}

func TestCallRepeatsOnlyWhatIsSafeToRepeat(t *testing.T) {
	var requests atomic.Int32
	client := connectThrough(t, func(e exchange) bool {
		return e.method != "GetServerInfo" && requests.Add(1)%2 == 1 && e.errorPage(http.StatusBadGateway)
	})
	queue := newQueue[int, any](t, client)
	var listed struct{ Queues []struct{ Name string } }
	equal(t, []any{client.Call(background, "QueueService/ListQueues", nil, &listed), len(listed.Queues) > 0}, []any{nil, true})
	equal(t, client.Call(background, "TaskService/EnqueueTask", object{"queue": queue.name, "task": object{}, "requestId": queue.name}, nil), nil)
	failsWith(t, client.Call(background, "TaskService/EnqueueTask", object{"queue": queue.name, "task": object{}}, nil), ErrOutcomeUnknown, "502")
	failsWith(t, client.Call(background, "QueueService/ListQueues", nil, new(int)), ErrInvalidRequest, "cannot be decoded")
}

func TestOptionsReachTheServer(t *testing.T) {
	client := connect(t, Config{})
	queue := newQueue[string, any](t, client)
	eta := time.Now().Add(time.Hour).Truncate(time.Second)
	options := TaskOptions{
		Name: "one", Tag: "é", Namespace: "ns", Priority: -3, ETA: eta, DedupKey: "key", Keep: -1,
		Metadata: map[string]string{"a": "b"}, Retry: &Retry{MaxAttempts: 1, MaxBackoff: time.Minute},
	}
	equal(t, must(queue.Enqueue(background, "x", &options)).ETA.Equal(eta), true)
	equal(t, queue.stored("one").Spec, object{
		"name": "one", "payload": "Ingi", "tag": "é", "namespace": "ns", "priority": -3.0, "eta": eta.UTC().Format(time.RFC3339),
		"dedupKey": "key", "keep": "0s", "metadata": object{"a": "b"}, "retry": object{"taskRetryLimit": 0.0, "maxBackoffSeconds": 60.0},
	})
	failsWith(t, errorOf(queue.Enqueue(background, "x", &options)), ErrTaskExists, "one")
	duplicate := must(queue.Enqueue(background, "y", &TaskOptions{Namespace: "ns", DedupKey: "key"}))
	equal(t, []any{duplicate.Name, duplicate.Deduplicated}, []any{"one", true})
	must(queue.Enqueue(background, "z", &TaskOptions{Namespace: "ns", DedupKey: "key", ReplaceDuplicate: true}))
	equal(t, queue.payloads(), []string{`"z"`})

	push := NewQueue[int, any](client, "")
	task := must(push.Enqueue(background, 1, &TaskOptions{Delay: time.Hour, URL: "/a", Method: http.MethodPut, Headers: map[string]string{"X-A": "b"}}))
	spec := push.stored(task.Name).Spec
	equal(t, []any{spec["url"], spec["method"], spec["headers"]}, []any{"/a", "HTTP_METHOD_PUT", object{"X-A": "b", "Content-Type": "application/json"}})
}

func TestConcurrentCallsShareABatchAndFailAlone(t *testing.T) {
	var requests atomic.Int32
	release := make(chan struct{})
	client := connectThrough(t, func(e exchange) bool {
		if e.method == "EnqueueTasks" && requests.Add(1) == 1 {
			<-release
		}
		return false
	})
	queue := newQueue[int, any](t, client)
	withdrawn, withdraw := context.WithCancel(background)
	errs := make([]error, 6)
	var calls sync.WaitGroup
	for i := range errs {
		ctx, options := background, &TaskOptions{}
		if i == 2 {
			ctx = withdrawn
		} else if i == 4 {
			options.Name = "not a name"
		}
		calls.Add(1)
		go func(i int) {
			defer calls.Done()
			_, errs[i] = queue.Enqueue(ctx, i, options)
			if i == 2 {
				close(release)
			}
		}(i)
		eventually(t, "the call waits", func() bool { return requests.Load() == 1 && client.enqueues.waitingCalls() == i+1 })
	}
	withdraw()
	calls.Wait()
	failsWith(t, errs[2], context.Canceled, "CANCELLED")
	failsWith(t, errs[4], Reason("INVALID_TASK_NAME"), "")
	equal(t, []error{errs[0], errs[1], errs[3], errs[5]}, make([]error, 4))
	equal(t, queue.payloads(), []string{"0", "1", "3", "5"})
	equal(t, requests.Load(), int32(2))
}

func TestATaskThatGetsTheWholeRequestRefusedFailsAlone(t *testing.T) {
	client := connect(t, Config{})
	queue := newQueue[int, any](t, client)
	results, err := client.EnqueueBatch(background, queue.Task(0, nil), queue.Task(1, &TaskOptions{Method: "FETCH"}), queue.Task(2, nil))
	failsWith(t, err, ErrInvalidRequest, "(tasks[1])")
	equal(t, []bool{results[0].Err == nil, results[1].Err == nil, results[2].Err == nil}, []bool{true, false, true})
	equal(t, queue.payloads(), []string{"0", "2"})

	// The refusal belongs to its own call, and no later error quotes it.
	failsWith(t, errorOf(queue.Enqueue(background, 1, &TaskOptions{Method: "FETCH"})), ErrInvalidRequest, "method")
	cancelled, cancel := context.WithCancel(background)
	cancel()
	_, err = queue.Enqueue(cancelled, 3, nil)
	failsWith(t, err, ErrCancelled, "context canceled")
	equal(t, strings.Contains(err.Error(), "method"), false)
	failsWith(t, errorOf(queue.Wait(cancelled, results[0].Name)), ErrCancelled, "context canceled")
}

func TestLostResponsesAndRefusalsStoreEachTaskOnceAndInOrder(t *testing.T) {
	var requests atomic.Int32
	client := connectThrough(t, func(e exchange) bool {
		if e.method != "EnqueueTasks" {
			return false
		}
		switch requests.Add(1) % 4 {
		case 1:
			return e.errorPage(http.StatusTooManyRequests)
		case 2:
			e.forward(httptest.NewRecorder())
			panic(http.ErrAbortHandler)
		case 3:
			return e.errorPage(http.StatusForbidden)
		}
		return false
	})
	queue := newQueue[int, any](t, client)
	var tasks []TaskSpec
	var want []string
	for i := 0; i < 2100; i++ {
		tasks, want = append(tasks, queue.Task(i, nil)), append(want, strconv.Itoa(i))
	}
	results := must(client.EnqueueBatch(background, tasks...))
	equal(t, queue.payloads(), want)
	equal(t, queue.stored(results[2099].Name).Spec["payload"], "MjA5OQ==")
	equal(t, requests.Load(), int32(12))
}

func TestACallWithNoResponseSaysThatItsOutcomeIsUnknown(t *testing.T) {
	ctx, cancel := context.WithCancel(background)
	var requests atomic.Int32
	client := connectThrough(t, func(e exchange) bool {
		if e.method == "EnqueueTasks" && requests.Add(1) == 2 {
			cancel()
		}
		return e.method != "GetServerInfo" && e.errorPage(http.StatusBadGateway)
	})
	failsWith(t, enqueueOne(ctx, client), ErrOutcomeUnknown, "context canceled")
	failsWith(t, NewQueue[int, any](client, "").Cancel(background, "one"), ErrOutcomeUnknown, "HTTP status 502")
}

func TestAServerThatIsDown(t *testing.T) {
	down := closedURL()
	client := connect(t, Config{URL: down, Timeout: time.Second})
	err := enqueueOne(background, client)
	failsWith(t, err, ErrTransient, "cannot reach a server at "+down)
	equal(t, errors.Is(err, context.DeadlineExceeded), true)
	failsWith(t, errorOf(client.Workflow("one").Get(background)), ErrTransient, "connection refused")
	failsWith(t, errorOf(client.Workflow("one").Wait(within(t, time.Second))), ErrDeadlineExceeded, "connection refused")
	failsWith(t, enqueueOne(background, connect(t, Config{URL: down + ", " + serverURL})), ErrUnknownQueue, "missing")
	client.Close()
	failsWith(t, enqueueOne(background, client), ErrCancelled, "the client was closed")
}

func TestWhatIsNotANewServer(t *testing.T) {
	old := connectThrough(t, func(e exchange) bool { return must(fmt.Fprint(e, `{"version": "0.2.0"}`)) > 0 })
	failsWith(t, enqueueOne(background, old), ErrUnimplemented, `version "0.2.0", and this client needs 0.3.0`)
	failsWith(t, enqueueOne(background, connect(t, Config{URL: grpcURL})), ErrUnimplemented, "not its gRPC port")
	for status, reason := range map[int]Reason{200: ErrUnimplemented, 401: ErrUnauthenticated, 404: ErrUnimplemented, 503: ErrTransient} {
		status := status
		client := connectThrough(t, func(e exchange) bool { return e.errorPage(status) })
		failsWith(t, enqueueOne(within(t, 2*time.Second), client), reason, fmt.Sprintf("HTTP status %d and a page that is not Leasehold's", status))
	}
}

func TestTheVersionIsAskedOnce(t *testing.T) {
	var questions atomic.Int32
	client := connectThrough(t, func(e exchange) bool { return e.method == "GetServerInfo" && questions.Add(1) < 0 })
	for i := 0; i < 3; i++ {
		failsWith(t, enqueueOne(background, client), ErrUnknownQueue, "")
	}
	equal(t, questions.Load(), int32(1))
}

func TestARedirectIsNotFollowed(t *testing.T) {
	var visits atomic.Int32
	target := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { visits.Add(1) }))
	defer target.Close()
	client := connectThrough(t, func(e exchange) bool {
		e.Header().Set("Location", target.URL)
		return e.errorPage(http.StatusTemporaryRedirect)
	})
	failsWith(t, enqueueOne(background, client), ErrUnimplemented, "follows no redirect")
	equal(t, visits.Load(), int32(0))
}

func TestTheEnvironmentAndAPrivateAuthority(t *testing.T) {
	proxy := newProxy(t, func(exchange) bool { return false })
	proxy.StartTLS()
	failsWith(t, enqueueOne(within(t, 2*time.Second), connect(t, Config{URL: proxy.URL})), ErrTransient, "certificate")

	ca := filepath.Join(t.TempDir(), "ca.pem")
	must(0, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: proxy.Certificate().Raw}), 0o600))
	t.Setenv("LEASEHOLD_URL", proxy.URL+"/")
	t.Setenv("LEASEHOLD_TOKEN", token+"\n")
	t.Setenv("LEASEHOLD_CA", ca)
	client := must(NewClient(Config{}))
	defer client.Close()
	queue := newQueue[int, int](t, client)
	stop := work(t, queue, WorkerOptions{}, func(_ context.Context, task *Task[int]) (int, error) { return task.Payload + 1, nil })
	equal(t, must(queue.Run(within(t, testPatience), 1, nil)), 2)
	stop()

	// The token belongs to the server that the environment names.
	other := must(NewClient(Config{URL: serverURL}))
	defer other.Close()
	failsWith(t, enqueueOne(background, other), ErrUnauthenticated, "")

	t.Setenv("LEASEHOLD_CLIENT_KEY", "-----BEGIN PRIVATE KEY----- secret")
	_, err := NewClient(Config{})
	failsWith(t, err, ErrInvalidRequest, "paths of files")
	equal(t, strings.Contains(err.Error(), "secret"), false)
}
