package leasehold

import (
	"bytes"
	"context"
	cryptorand "crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand"
	"net"
	"net/http"
	"net/http/httptrace"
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

// duration is a [time.Duration] in protobuf's JSON form.
type duration time.Duration

func (d duration) MarshalText() ([]byte, error) {
	return fmt.Appendf(nil, "%.6fs", time.Duration(d).Seconds()), nil
}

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
	// wait is how long the server may hold the request.
	wait     time.Duration
	patience time.Duration
	// interrupts make a long poll for tasks return early, with any tasks that the server has already sent.
	interrupts [2]<-chan struct{}
}

// effect says what a call changes, and so whether it may be sent again after an attempt that got no response.
type effect int

const (
	readOnly effect = iota
	repeatable
	notRepeatable
)

// call makes a call that is not part of a batch. It tries again through an outage, until the deadline.
func (c *Client) call(ctx context.Context, method string, kind effect, message object, response any) error {
	body, err := json.Marshal(message)
	if err != nil {
		return invalid("the request cannot be encoded: %w", err)
	}
	wait, _ := message["wait"].(duration)
	limit := repeatLimit
	if _, hasDeadline := ctx.Deadline(); !hasDeadline && c.config.Timeout < limit {
		limit = c.config.Timeout + time.Duration(wait)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	var lastFailure error
	isInDoubt := false
	for failures := 0; ctx.Err() == nil && c.open.Err() == nil; failures++ {
		server, err := c.connect(ctx, 0)
		if err == nil {
			err = c.post(ctx, server, request{method: method, body: body, wait: time.Duration(wait)}, response)
			isInDoubt = isInDoubt || (kind != readOnly && errors.Is(err, ErrOutcomeUnknown))
		}
		// The refusal of a repeat says nothing about an earlier attempt, unless the request itself is at fault.
		if err == nil || (isInDoubt && kind == notRepeatable) || !(isOutage(err) || (isInDoubt && isAny(err, ErrUnauthenticated, ErrUnimplemented))) {
			return err
		}
		if ctx.Err() == nil {
			lastFailure = err
		}
		backOff(failures, ctx.Done(), c.open.Done())
	}
	return c.gaveUp(ctx.Err(), isInDoubt, lastFailure)
}

// gaveUp returns the error of a call that has ended with no response. With no cause, the client was closed.
func (c *Client) gaveUp(cause error, isInDoubt bool, lastFailure error) error {
	reason := ErrTransient
	if isInDoubt {
		reason = ErrOutcomeUnknown
	} else if cause == nil {
		reason = ErrCancelled
	} else if errors.Is(lastFailure, ErrOverloaded) {
		reason = ErrOverloaded
	}
	if cause == nil {
		return newError(reason, "the client was closed")
	}
	err := newError(reason, "no server at %s answered: %w", strings.Join(c.urls, ", "), cause)
	if lastFailure != nil {
		_, detail, _ := strings.Cut(lastFailure.Error(), ": ")
		err.Message += "; the last attempt failed: " + detail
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
		return nil, annotate(err, func(e *Error) {
			e.Reason, e.Message = ErrTransient, string(ErrTransient)+strings.TrimPrefix(e.Message, string(e.Reason))
		})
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

// errInterrupted is the result of a lease request that was interrupted before it got any tasks.
var errInterrupted = errors.New("the request was interrupted")

// post makes one attempt at a call. It uses the transport directly, which follows no redirect, so the token goes nowhere else.
func (c *Client) post(caller context.Context, server *server, r request, response any) error {
	base := c.urls[server.index]
	ctx, cancel := context.WithCancel(caller)
	defer cancel()
	patience := orDefault(r.patience, defaultPatience) + r.wait + time.Duration(len(r.body))*timePerByte
	silence := time.AfterFunc(patience, cancel)
	defer silence.Stop()

	var conn atomic.Pointer[net.Conn]
	var wasInterrupted atomic.Bool
	responded := make(chan struct{})
	go func() {
		var failed <-chan struct{}
		if r.interrupts[0] != nil {
			failed = server.failed
		}
		select {
		case <-responded:
			return
		case <-c.open.Done():
			cancel()
		case <-r.interrupts[0]:
		case <-r.interrupts[1]:
		case <-failed:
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
		_, err = body.ReadFrom(io.LimitReader(steadyReader{incoming.Body, silence, orDefault(r.patience, defaultPatience)}, largestResponse))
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
		return errInterrupted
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

func decodeResponse(base string, incoming *http.Response, body []byte, response any) error {
	status := incoming.StatusCode
	if status == http.StatusOK {
		if response == nil {
			response = &struct{}{}
		}
		if json.Unmarshal(body, response) == nil {
			return nil
		}
	}
	var failure struct {
		Code, Message string
		Details       []struct{ Debug struct{ Reason Reason } }
	}
	if json.Unmarshal(body, &failure) == nil && len(failure.Details) > 0 && failure.Details[0].Debug.Reason != "" {
		return &Error{Reason: failure.Details[0].Debug.Reason, Message: failure.Message, isInvalid: failure.Code == "invalid_argument"}
	}

	reason, hint := ErrUnimplemented, "check that the URL leads to the HTTP port of a server of version 0.3.0 or later"
	switch {
	case status >= 500 || status == http.StatusRequestTimeout:
		// A proxy also sends these after the server has read the request.
		reason, hint = ErrOutcomeUnknown, "a proxy got no response from a server"
	case status == http.StatusTooManyRequests:
		reason, hint = ErrOverloaded, "a proxy limits the rate of requests"
	case status == http.StatusUnauthorized:
		reason, hint = ErrUnauthenticated, "a proxy refused the request"
	case status == http.StatusForbidden:
		reason, hint = ErrPermissionDenied, "a proxy refused the request"
	case status == http.StatusRequestEntityTooLarge:
		reason, hint = ErrTaskTooLarge, "the request is above a proxy's limit (client_max_body_size in nginx)"
	case status >= 300 && status < 400:
		hint = "the client follows no redirect, so give it the final URL"
	}
	err := newError(reason, "%s responded with the HTTP status %d and a page that is not Leasehold's: %s", base, status, hint)
	err.isInvalid = reason == ErrTaskTooLarge
	return err
}

// backOff pauses for longer after each failure in a row, unless one of the channels is closed.
func backOff(earlierFailures int, done, alsoDone <-chan struct{}) {
	longest := 50 * time.Millisecond << min(earlierFailures, 5)
	timer := time.NewTimer(longest/2 + time.Duration(rand.Int63n(int64(longest/2))))
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-done:
	case <-alsoDone:
	}
}

// newRequestID returns an id that begins with the time, so that the server appends it to its index.
func newRequestID() string {
	var random [8]byte
	if _, err := cryptorand.Read(random[:]); err != nil {
		panic(err)
	}
	return fmt.Sprintf("%x-%x", time.Now().UnixMilli(), random)
}

func min[T int | time.Duration](a, b T) T {
	if a < b {
		return a
	}
	return b
}
