package leasehold

import (
	"sync"
	"time"
)

// process is shared by all the workers, because a crash takes them all.
var process = gate{claimed: make(chan struct{}), patience: 5 * time.Minute}

// A gate lets a task that may kill the process run with no other lease in it, so that no other task loses an attempt.
//
// Every lease request and every leased task is inside the gate, until the server has confirmed its end. A suspect task
// claims the gate, which keeps new requests out, and waits until it is the only one inside.
//
// Another handler may never finish, or may be waiting for a task that this process should run. So the wait is limited.
// After it, the process postpones the suspects for equally long, and the next wait may take twice as long.
type gate struct {
	mutex  sync.Mutex
	inside int
	// claimed is closed by a claim, and released when that claim ends.
	claimed, released chan struct{}
	// alone is closed, and set to nil, when only the claimant is inside.
	alone          chan struct{}
	patience       time.Duration
	postponesUntil time.Time
}

// enter waits until there is no claim, and returns the channel that the next claim will close, or nil at the stop.
func (g *gate) enter(stopping <-chan struct{}) <-chan struct{} {
	for !isClosed(stopping) {
		g.mutex.Lock()
		claimed, released := g.claimed, g.released
		if released == nil {
			g.inside++
			g.mutex.Unlock()
			return claimed
		}
		g.mutex.Unlock()
		select {
		case <-released:
		case <-stopping:
		}
	}
	return nil
}

// add changes the number of those inside.
func (g *gate) add(count int) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	if g.inside += count; g.inside == 1 && g.alone != nil {
		close(g.alone)
		g.alone = nil
	}
}

// claim returns a nil channel if there is a claim already, or if suspects are to be postponed by the time that it returns.
func (g *gate) claim() (alone <-chan struct{}, patience, postponement time.Duration) {
	defer g.add(0)
	g.mutex.Lock()
	defer g.mutex.Unlock()
	if postponement = time.Until(g.postponesUntil); g.released != nil || postponement > 0 {
		return nil, 0, postponement
	}
	close(g.claimed)
	g.released, g.alone = make(chan struct{}), make(chan struct{})
	return g.alone, g.patience, 0
}

func (g *gate) release(hasWaitedInVain bool) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	if hasWaitedInVain {
		g.postponesUntil, g.patience = time.Now().Add(g.patience), min(2*g.patience, 24*time.Hour)
	}
	close(g.released)
	g.claimed, g.released, g.alone = make(chan struct{}), nil, nil
}

// runAlone runs a suspect task once it is alone. That needs no slot, since no other handler is running. Until its start is
// announced, the server counts its lease as unused, so the task loses nothing if another kills the process meanwhile.
func (r *run) runAlone(queue *servedQueue, task *TaskInfo) {
	defer process.add(-1)
	ended := unused
	alone, patience, postponement := process.claim()
	if postponement > 0 {
		ended = failure(RetryLater(postponement))
	} else if alone != nil {
		deadline := time.Now().Add(patience)
		isAlone := r.waitUntilAlone(task, alone, deadline)
		defer process.release(!isAlone && time.Now().After(deadline))
		if isAlone {
			ended = r.attempt(queue, task)
		}
	}
	r.report(task, ended)
}

func (r *run) waitUntilAlone(task *TaskInfo, alone <-chan struct{}, deadline time.Time) bool {
	renewals := time.NewTicker(r.renewalInterval())
	defer renewals.Stop()
	for {
		select {
		case <-alone:
			return !isClosed(r.stopping)
		case <-r.stopping:
			return false
		case now := <-renewals.C:
			if now.After(deadline) || r.renew(task, now.Add(r.Lease), false) != nil {
				return false
			}
		}
	}
}
