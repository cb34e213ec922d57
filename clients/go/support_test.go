package leasehold

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// The tests share one real server, which needs "npm run build" first. Each has queues of its own.

const (
	token = "0123456789abcdef0123456789abcdef0123456789abcdef"
	// No test measures time. This only keeps a hung one from blocking the run.
	testPatience = 45 * time.Second
)

var (
	serverURL  string
	grpcURL    string
	queueCount atomic.Int32
	background = context.Background()
)

func TestMain(m *testing.M) {
	folder := must(os.MkdirTemp("", "leasehold-go-"))
	settings := "principals: [{ email: test@example.com, token_env: TEST_TOKEN, admin: true }]"
	must(0, os.WriteFile(filepath.Join(folder, "leasehold.yaml"), []byte(settings), 0o600))
	server := exec.Command("node", must(filepath.Abs("../../dist/src/cli/main.js")), "serve", "--port=0", "--http-port=0", "--log-level=error")
	server.Dir, server.Env, server.Stderr = folder, []string{"TEST_TOKEN=" + token}, os.Stderr
	output := bufio.NewScanner(must(server.StdoutPipe()))
	must(0, server.Start())
	for serverURL == "" && output.Scan() {
		if ports := regexp.MustCompile(`gRPC on (\S+) and HTTP on (\S+)`).FindStringSubmatch(output.Text()); ports != nil {
			grpcURL, serverURL = "http://"+ports[1], ports[2]
		}
	}
	status := 1
	if serverURL != "" {
		status = m.Run()
	}
	must(0, server.Process.Kill())
	_ = server.Wait()
	must(0, os.RemoveAll(folder))
	os.Exit(status)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %#v, want %#v", got, want)
	}
}

func failsWith(t *testing.T, err, target error, words string) {
	t.Helper()
	var typed *Error
	if !errors.Is(err, target) || !errors.As(err, &typed) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got the error %v, want %v with %q", err, target, words)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(testPatience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("it never came true that %s", what)
		}
	}
}

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(background, limit)
	t.Cleanup(cancel)
	return ctx
}

// connect returns a client. When the test ends, it closes that and checks that no goroutine or connection is left.
func connect(t *testing.T, config Config) *Client {
	config.URL, config.Token = orDefault(config.URL, serverURL), orDefault(config.Token, token)
	client := must(NewClient(config))
	isFirst := openClients.Add(1) == 1
	t.Cleanup(func() {
		client.Close()
		openClients.Add(-1)
		if isFirst {
			eventually(t, "the library's goroutines have ended", func() bool {
				stacks := make([]byte, 4<<20)
				return !libraryFrame.Match(stacks[:runtime.Stack(stacks, true)])
			})
		}
	})
	return client
}

var (
	openClients  atomic.Int32
	libraryFrame = regexp.MustCompile(`leasehold\.\(\*|net/http\.\(\*persistConn\)`)
)

// newQueue creates a pull queue that keeps its tasks, and retries each twice.
func newQueue[P, R any](t *testing.T, client *Client) *Queue[P, R] {
	name := fmt.Sprintf("queue-%d", queueCount.Add(1))
	direct := must(NewClient(Config{URL: serverURL, Token: token}))
	defer direct.Close()
	queue := object{"name": name, "mode": "QUEUE_MODE_PULL", "keepFinished": "3600s", "retry": object{"taskRetryLimit": 2, "minBackoffSeconds": 0.001}}
	equal(t, direct.Call(background, "QueueService/PutQueue", object{"queue": queue}, nil), nil)
	return NewQueue[P, R](client, name)
}

const (
	due    State = "DUE"
	leased State = "LEASED"
)

type storedTask struct {
	Name           string
	State          State
	Attempts       int
	PayloadPreview Data
	Progress       Data
	LastAttempt    struct{ Outcome string }
	Spec           object
}

func (q *Queue[P, R]) stored(name string) storedTask {
	var response struct{ Task storedTask }
	must(0, q.client.Call(background, "TaskService/GetTask", object{"queue": q.name, "name": name}, &response))
	return response.Task
}

// payloads returns those of the live tasks, in the order in which they go out.
func (q *Queue[P, R]) payloads() (all []string) {
	for message := (object{"queue": q.name, "payloadPreviews": true, "pageSize": 1000}); message["pageToken"] != ""; {
		var page struct {
			Tasks         []storedTask
			NextPageToken string
		}
		must(0, q.client.Call(background, "TaskService/ListTasks", message, &page))
		for _, task := range page.Tasks {
			all = append(all, string(task.PayloadPreview))
		}
		message["pageToken"] = page.NextPageToken
	}
	return all
}

// work runs a worker until the test ends or the returned function is called.
func work[P, R any](t *testing.T, queue *Queue[P, R], options WorkerOptions, handler func(context.Context, *Task[P]) (R, error)) (stop func()) {
	if options.OnError == nil {
		options.OnError = func(error, *TaskInfo) {}
	}
	worker := NewWorker(queue.client, options)
	queue.Handle(worker, handler)
	ctx, cancel := context.WithCancel(background)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := worker.Run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-stopped
	}
	t.Cleanup(stop)
	return stop
}

// An exchange is a request that has reached a proxy. forward passes it on to the server.
type exchange struct {
	http.ResponseWriter
	method, body string
	forward      func(http.ResponseWriter)
}

// newProxy returns a proxy that is not yet started. It forwards each request, unless intercept says that it has responded.
func newProxy(t *testing.T, intercept func(exchange) bool) *httptest.Server {
	reverse := httputil.NewSingleHostReverseProxy(must(url.Parse(serverURL)))
	reverse.Transport, reverse.ErrorLog = &http.Transport{DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		forward := func(w http.ResponseWriter) { reverse.ServeHTTP(w, r) }
		if !intercept(exchange{w, filepath.Base(r.URL.Path), string(body), forward}) {
			forward(w)
		}
	}))
	proxy.Config.ErrorLog = reverse.ErrorLog
	t.Cleanup(proxy.Close)
	return proxy
}

func connectThrough(t *testing.T, intercept func(exchange) bool) *Client {
	proxy := newProxy(t, intercept)
	proxy.Start()
	return connect(t, Config{URL: proxy.URL})
}

func (e exchange) errorPage(status int) bool {
	http.Error(e, "<html>Oops</html>", status)
	return true
}
