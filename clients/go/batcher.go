package leasehold

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	batchItems = 1000
	// batchBytes keeps a request below nginx's default limit of 1 MiB. A larger item goes by itself.
	batchBytes = 896 << 10
)

// An itemResult has the fields of a batch's result that the client reads.
type itemResult struct {
	Enqueued
	Error *Error
}

// An item is one call that waits in a batcher. The batcher's mutex guards it until done is closed.
type item struct {
	body []byte
	done chan struct{}
	// mayBeStored is true while a server has the item, and after an attempt that got no response.
	mayBeStored bool
	goesAlone   bool
	result      Enqueued
}

func (it *item) settle(result Enqueued) {
	if !isClosed(it.done) {
		it.result = result
		close(it.done)
	}
}

// A batcher merges concurrent calls of one method. It has one batch in flight, and the calls that are made meanwhile
// form the next, so a lone call never waits and all are carried out in order. Its goroutine runs only while calls wait.
//
// A batch that got no response is repeated exactly as it was, for as long as any of its callers waits. Any other batch
// is formed anew for each attempt, without the calls that have been given up.
type batcher struct {
	client *Client
	// open ends when the client is closed, or before that if the batcher's owner has no more use for it.
	open         context.Context
	method       string
	hasRequestID bool
	patience     time.Duration
	calls        atomic.Int64

	mutex       sync.Mutex
	waiting     []*item
	isSending   bool
	lastFailure error
}

// send adds the messages in order, and returns an item with a result or an error for each.
func (b *batcher) send(ctx context.Context, messages ...any) []*item {
	items := make([]*item, len(messages))
	for i, message := range messages {
		items[i] = &item{body: marshal(message), done: make(chan struct{})}
	}
	if ctx.Err() == nil {
		b.mutex.Lock()
		b.waiting = append(b.waiting, items...)
		b.calls.Add(int64(len(items)))
		if !b.isSending {
			b.isSending = true
			go b.run()
		}
		b.mutex.Unlock()
	}

	// The time counts from the latest result, so that it does not limit the length of a list.
	for i, it := range items {
		if !isClosed(it.done) {
			limited, cancel := b.client.limited(ctx, 0)
			select {
			case <-it.done:
			case <-limited.Done():
				b.mutex.Lock()
				b.giveUp(items[i:], limited.Err())
				b.mutex.Unlock()
			}
			cancel()
		}
	}
	return items
}

// giveUp needs the mutex to be held.
func (b *batcher) giveUp(items []*item, cause error) {
	for _, it := range items {
		it.settle(Enqueued{Err: b.client.gaveUp(cause, it.mayBeStored, b.lastFailure)})
	}
}

type batch struct {
	items []*item
	// id and formedAt matter once the batch is in doubt. formedAt is by the wall clock, which goes on during a suspend.
	id        string
	formedAt  time.Time
	isInDoubt bool
}

func (b *batcher) run() {
	var current batch
	for failures := 0; ; {
		b.gather(len(current.items))
		if !b.hasWork(&current) {
			return
		}
		server, err := b.client.connect(b.open, b.patience)
		b.form(&current, err == nil)
		var response struct{ Results []itemResult }
		if err == nil && len(current.items) > 0 {
			err = b.client.post(b.open, server, request{method: b.method, body: b.encode(current), patience: b.patience}, &response)
			if err == nil && len(response.Results) != len(current.items) {
				err = newError(ErrOutcomeUnknown, "the response has %d results for %d requests", len(response.Results), len(current.items))
			}
			current.isInDoubt = current.isInDoubt || errors.Is(err, ErrOutcomeUnknown)
		}
		if b.distribute(&current, response.Results, err) {
			failures = 0
		} else {
			b.client.backOff(failures, b.open.Done())
			failures++
		}
	}
}

// gather gives the callers that have just had their results some microseconds each to join the next batch, because a
// request costs the server as much as a hundred items. A timer is too coarse for that.
func (b *batcher) gather(answered int) {
	wanted, end := b.calls.Load()+int64(answered), time.Now().Add(time.Duration(min(answered, 64))*5*time.Microsecond)
	for runtime.Gosched(); b.hasRequestID && b.calls.Load() < wanted && time.Now().Before(end); {
		runtime.Gosched()
	}
}

// hasWork drops the calls that have ended. If none is left, the goroutine must return.
func (b *batcher) hasWork(current *batch) bool {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if b.open.Err() != nil {
		b.giveUp(b.waiting, nil)
	} else if current.isInDoubt && time.Since(current.formedAt) > repeatLimit {
		b.giveUp(current.items, context.DeadlineExceeded)
	}
	for len(b.waiting) > 0 && isClosed(b.waiting[0].done) {
		b.waiting[0] = nil
		b.waiting = b.waiting[1:]
	}
	// The items of the batch are at the front, so it is still awaited if the first item that waits may be stored.
	b.isSending = len(b.waiting) > 0
	current.isInDoubt = current.isInDoubt && b.isSending && b.waiting[0].mayBeStored
	return b.isSending
}

// form takes the next batch from the front of the waiting calls, unless the current one has to be repeated.
func (b *batcher) form(current *batch, willBeSent bool) {
	if current.isInDoubt {
		return
	}
	*current = batch{id: newRequestID(), formedAt: time.Now().Round(0)}
	b.mutex.Lock()
	defer b.mutex.Unlock()
	size := 0
	for _, it := range b.waiting {
		if isClosed(it.done) {
			continue
		}
		size += len(it.body) + 1
		if count := len(current.items); count > 0 && (count == batchItems || size > batchBytes || current.items[0].goesAlone) {
			return
		}
		it.mayBeStored = willBeSent
		current.items = append(current.items, it)
	}
}

func (b *batcher) encode(current batch) []byte {
	body := []byte(`{"requests":[`)
	if b.hasRequestID {
		body = fmt.Appendf(nil, `{"requestId":%q,"isRepeat":%t,"requests":[`, current.id, current.isInDoubt)
	}
	for _, it := range current.items {
		body = append(append(body, it.body...), ',')
	}
	return append(body[:len(body)-1], "]}"...)
}

// distribute gives the callers the outcome of an attempt. It returns false if they have to wait for another.
func (b *batcher) distribute(current *batch, results []itemResult, err error) bool {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	// The refusal of a repeat says nothing about an earlier attempt, unless the request itself is at fault.
	mustRetry := isOutage(err) || (err != nil && current.isInDoubt && !isInvalid(err))
	if b.lastFailure = nil; mustRetry {
		b.lastFailure = err
	}
	current.isInDoubt = current.isInDoubt && mustRetry
	for i, it := range current.items {
		it.mayBeStored = current.isInDoubt
		switch {
		case mustRetry:
		case isInvalid(err) && len(current.items) > 1:
			// One item may have got the whole request refused, and must not take the others with it.
			it.goesAlone = true
		case err != nil:
			it.settle(Enqueued{Err: err})
		case results[i].Error != nil:
			it.settle(Enqueued{Err: results[i].Error})
		default:
			it.settle(results[i].Enqueued)
		}
	}
	return !mustRetry
}

func isClosed(channel <-chan struct{}) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}
