package leasehold

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"regexp"
	"strings"
	"sync/atomic"
	"time"
)

const (
	connectTimeout = 5 * time.Second
	// A request that has had no response for defaultPatience is taken to be on a dead link.
	defaultPatience = 10 * time.Second
	// A body gets timePerByte to travel on top of that, which allows for a link of 50 kB/s.
	timePerByte = 20 * time.Microsecond
	// largestResponse is the server's limit of 4 MiB, with ample room for JSON's escapes and base64.
	largestResponse = 32 << 20
	// pollWait is how long the server holds a long poll. It is well below the minute that proxies allow.
	pollWait = 20 * time.Second
	// A server remembers a request id for twice repeatLimit, which leaves time for the last repeat to reach it.
	repeatLimit = 5 * time.Minute
)

// object is a message of the API. The server refuses fields that it does not know, and takes null as left out.
type object = map[string]any

// marshal encodes one of the library's own messages, all of which have a JSON form.
func marshal(message any) []byte {
	body, _ := json.Marshal(message)
	return body
}

// duration is a [time.Duration] in protobuf's JSON form.
type duration time.Duration

func (d duration) String() string               { return fmt.Sprintf("%.6fs", time.Duration(d).Seconds()) }
func (d duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// A server is the one of the client's URLs that calls go to, from one failure of the connection until the next.
type server struct {
	index       int
	isNewEnough atomic.Bool
	// failed is closed when the client moves on.
	failed chan struct{}
}

func newServer(index int) *server { return &server{index: index, failed: make(chan struct{})} }

type request struct {
	method string
	body   []byte
	// wait is how long the server may hold the request, and patience how much longer the client waits.
	wait, patience time.Duration
	// interrupts make a long poll for tasks return early, with no error and any tasks that the server has already sent.
	interrupts [3]<-chan struct{}
}

// The calls that only read, and those that the server takes for one however often it gets them.
var (
	readOnly   = regexp.MustCompile(`/(Get|List|Wait|Summarize)`)
	repeatable = regexp.MustCompile(`/(Put|Reschedule|AddWorkflow|CancelWorkflow)`)
)

// Call makes any call of the API, such as "QueueService/PauseQueue", with messages in their JSON form. The response may be
// nil. It tries again through an outage until the deadline, unless a repeat could take effect a second time.
func (c *Client) Call(ctx context.Context, method string, message map[string]any, response any) error {
	body, err := json.Marshal(message)
	if message == nil {
		body = []byte("{}")
	} else if err != nil {
		return invalid("the request cannot be encoded: %w", err)
	}
	wait, _ := time.ParseDuration(fmt.Sprint(message["wait"]))
	mayRepeat := repeatable.MatchString(method) || message["requestId"] != nil
	ctx, cancel := c.limited(ctx, wait)
	defer cancel()

	var lastFailure error
	isInDoubt := false
	for failures := 0; ctx.Err() == nil && c.open.Err() == nil; failures++ {
		server, err := c.connect(ctx, defaultPatience)
		if err == nil {
			err = c.post(ctx, server, request{method: method, body: body, wait: wait, patience: defaultPatience}, response)
			isInDoubt = isInDoubt || (!readOnly.MatchString(method) && errors.Is(err, ErrOutcomeUnknown))
		}
		// The refusal of a repeat says nothing about an earlier attempt, unless the request itself is at fault.
		if err == nil || (isInDoubt && !mayRepeat) || !(isOutage(err) || (isInDoubt && isAny(err, ErrUnauthenticated, ErrUnimplemented))) {
			return err
		}
		if ctx.Err() == nil {
			lastFailure = err
		}
		c.backOff(failures, ctx.Done())
	}
	return c.gaveUp(ctx.Err(), isInDoubt, lastFailure)
}

// limited gives a call its time: until the caller's deadline or else the default timeout, and at most repeatLimit.
func (c *Client) limited(ctx context.Context, wait time.Duration) (context.Context, context.CancelFunc) {
	if _, hasDeadline := ctx.Deadline(); hasDeadline {
		return context.WithTimeout(ctx, repeatLimit)
	}
	return context.WithTimeout(ctx, min(c.config.Timeout, repeatLimit)+wait)
}

// gaveUp returns the error of a call that has ended with no response. With no cause, the client was closed.
func (c *Client) gaveUp(cause error, isInDoubt bool, lastFailure error) error {
	reason := ErrTransient
	if isInDoubt {
		reason = ErrOutcomeUnknown
	} else if cause == nil || cause == context.Canceled {
		reason = ErrCancelled
	} else if errors.Is(lastFailure, ErrOverloaded) {
		reason = ErrOverloaded
	}
	if cause == nil {
		return newError(reason, "the client was closed")
	}
	err := newError(reason, "the call to %s ended with no response: %w", strings.Join(c.urls, ", "), cause)
	if lastFailure != nil {
		err.Message += "; the last attempt failed: " + detailOf(lastFailure)
	}
	return err
}

// connect returns the server to call, once that has given a version which is new enough.
func (c *Client) connect(ctx context.Context, patience time.Duration) (*server, error) {
	server := c.server.Load()
	if server.isNewEnough.Load() {
		return server, nil
	}
	var info struct{ Version string }
	err := c.post(ctx, server, request{method: "QueueService/GetServerInfo", body: []byte("{}"), patience: patience}, &info)
	var major, minor int
	_, _ = fmt.Sscanf(info.Version, "%d.%d", &major, &minor) // What is not a version stays 0.0.
	switch {
	case errors.Is(err, ErrOutcomeUnknown):
		return nil, newError(ErrTransient, "%s", detailOf(err))
	case err != nil:
		return nil, err
	case major == 0 && minor < 3:
		c.moveOn(server)
		return nil, newError(ErrUnimplemented, "the server at %s has version %q, and this client needs 0.3.0 or later: upgrade the server",
			c.urls[server.index], info.Version)
	}
	server.isNewEnough.Store(true)
	return server, nil
}

// moveOn sends further calls to the next URL, on new connections: when one connection is dead, the idle ones often are too.
func (c *Client) moveOn(from *server) {
	if c.server.CompareAndSwap(from, newServer((from.index+1)%len(c.urls))) {
		close(from.failed)
		c.http.CloseIdleConnections()
	}
}

// post makes one attempt at a call. It uses the transport directly, which follows no redirect, so the token goes nowhere else.
func (c *Client) post(caller context.Context, server *server, r request, response any) error {
	base := c.urls[server.index]
	ctx, cancel := context.WithCancel(caller)
	defer cancel()
	patience := r.patience + r.wait + time.Duration(len(r.body))*timePerByte
	silence := time.AfterFunc(patience, cancel)
	defer silence.Stop()

	var conn atomic.Pointer[net.Conn]
	var wasInterrupted atomic.Bool
	responded := make(chan struct{})
	go func() {
		select {
		case <-responded:
			return
		case <-c.open.Done():
			cancel()
		case <-r.interrupts[0]:
		case <-r.interrupts[1]:
		case <-r.interrupts[2]:
		}
		wasInterrupted.Store(true)
		// Closing the connection would lose a response that is on its way, and its tasks would stay leased. With only
		// the sending side closed, the server either has responded or sees that the caller has gone.
		if current := conn.Load(); current == nil {
			cancel()
		} else if halfCloser, ok := (*current).(interface{ CloseWrite() error }); ok {
			_ = halfCloser.CloseWrite() // If this fails, so does the request.
		}
		silence.Reset(time.Second)
		<-responded
	}()
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { conn.Store(&info.Conn) }}
	outgoing, err := http.NewRequestWithContext(httptrace.WithClientTrace(ctx, trace), http.MethodPost, base+"/leasehold.v1."+r.method, bytes.NewReader(r.body))
	var incoming *http.Response
	if err == nil {
		outgoing.Header.Set("Content-Type", "application/json")
		if c.config.Token != "" {
			outgoing.Header.Set("Authorization", "Bearer "+c.config.Token)
		}
		incoming, err = c.http.RoundTrip(outgoing)
	}
	// This waits for the goroutine, which must not touch the connection once another request can have it.
	responded <- struct{}{}
	var body bytes.Buffer
	if err == nil {
		defer incoming.Body.Close()
		_, err = body.ReadFrom(io.LimitReader(steadyReader{incoming.Body, silence, r.patience}, largestResponse))
	}

	if err == nil {
		err = decodeResponse(base, incoming, body.Bytes(), response)
	} else {
		if ctx.Err() != nil && caller.Err() == nil && c.open.Err() == nil {
			err = fmt.Errorf("no response within %v", patience.Round(time.Millisecond))
		}
		if !server.isNewEnough.Load() && strings.Contains(err.Error(), "malformed HTTP") {
			err = newError(ErrUnimplemented, "%s does not speak HTTP/1.1: give the server's HTTP port, and not its gRPC port", base)
		} else if conn.Load() == nil {
			err = newError(ErrTransient, "cannot reach a server at %s: %w", base, err)
		} else {
			err = newError(ErrOutcomeUnknown, "the connection to %s failed: %w", base, err)
		}
	}
	if err != nil && wasInterrupted.Load() && c.open.Err() == nil {
		return nil
	}
	if caller.Err() == nil && isAny(err, ErrTransient, ErrOutcomeUnknown) {
		c.moveOn(server)
	}
	return err
}

// A steadyReader puts its timer off at each read, so that a large response may take long but may not fall silent.
type steadyReader struct {
	io.Reader
	silence  *time.Timer
	patience time.Duration
}

func (r steadyReader) Read(buffer []byte) (int, error) {
	r.silence.Reset(r.patience)
	return r.Reader.Read(buffer)
}

var proxyReasons = map[int]Reason{401: ErrUnauthenticated, 403: ErrPermissionDenied, 413: ErrTaskTooLarge, 429: ErrOverloaded}

func decodeResponse(base string, incoming *http.Response, body []byte, response any) error {
	status := incoming.StatusCode
	if status == http.StatusOK {
		if err := json.Unmarshal(body, &response); err == nil {
			return nil
		} else if json.Valid(body) {
			return invalid("the response of %s cannot be decoded: %w", base, err)
		}
	}
	var failure struct {
		Code, Message string
		Details       []struct{ Debug struct{ Reason Reason } }
	}
	if json.Unmarshal(body, &failure) == nil && len(failure.Details) > 0 && failure.Details[0].Debug.Reason != "" {
		return &Error{Reason: failure.Details[0].Debug.Reason, Message: failure.Message, isInvalid: failure.Code == "invalid_argument"}
	}

	reason, hint := orDefault(proxyReasons[status], ErrUnimplemented), "a proxy refused the request"
	switch {
	case status >= 500 || status == http.StatusRequestTimeout:
		// A proxy also sends these after the server has read the request.
		reason, hint = ErrOutcomeUnknown, "a proxy got no response from a server"
	case reason == ErrTaskTooLarge:
		hint = "the request is above a proxy's limit (client_max_body_size in nginx)"
	case reason == ErrUnimplemented:
		hint = "give the final URL, since the client follows no redirect, of the HTTP port of a server of version 0.3.0 or later"
	}
	err := newError(reason, "%s responded with the HTTP status %d and a page that is not Leasehold's: %s", base, status, hint)
	err.isInvalid = reason == ErrTaskTooLarge
	return err
}

// backOff pauses for longer after each failure in a row, unless done or the client is closed.
func (c *Client) backOff(earlierFailures int, done <-chan struct{}) {
	least := 25 * time.Millisecond << min(earlierFailures, 5)
	// The clock gives the jitter, because math/rand gives every process the same numbers before Go 1.20.
	select {
	case <-time.After(least + least*time.Duration(time.Now().UnixMicro()%100)/100):
	case <-done:
	case <-c.open.Done():
	}
}

// newRequestID returns an id that begins with the time, so that the server appends it to its index.
func newRequestID() string {
	var random [8]byte
	if _, err := rand.Read(random[:]); err != nil {
		panic(err)
	}
	return fmt.Sprintf("%x-%x", time.Now().UnixMilli(), random)
}
