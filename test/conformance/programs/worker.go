// The Go library's worker for the conformance suite. ../README.md describes what it does.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"leasehold"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

var events = must(os.OpenFile("events", os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600))

func handle(ctx context.Context, task *leasehold.Task[[]byte]) ([]byte, error) {
	note := func(event string) { must(fmt.Fprintln(events, event, task.Name)) }
	note("start")
	defer note("end")
	verb, argument, _ := bytes.Cut(task.Payload, []byte(" "))
	number := func() int { return must(strconv.Atoi(string(argument))) }
	switch string(verb) {
	case "echo":
		return argument, nil
	case "size":
		return make([]byte, number()), nil
	case "sleep":
		time.Sleep(time.Duration(number()) * time.Millisecond)
	case "compute":
		for end := time.Now().Add(time.Duration(number()) * time.Millisecond); time.Now().Before(end); {
		}
	case "hold":
		for _, err := os.Stat(string(argument)); err != nil; _, err = os.Stat(string(argument)) {
			select {
			case <-ctx.Done():
				note("abort")
				return nil, nil
			case <-time.After(20 * time.Millisecond):
			}
		}
	case "fail":
		return nil, errors.New(string(argument))
	case "quit":
		return nil, leasehold.Permanent(errors.New(string(argument)))
	case "crash":
		must(0, syscall.Kill(os.Getpid(), syscall.SIGKILL))
		select {}
	}
	return nil, nil
}

func main() {
	seconds := func(text string) time.Duration { return must(time.ParseDuration(text + "s")) }
	client := must(leasehold.NewClient(leasehold.Config{}))
	defer client.Close()
	worker := leasehold.NewWorker(client, leasehold.WorkerOptions{
		Concurrency: must(strconv.Atoi(os.Args[1])),
		Lease:       seconds(os.Args[2]),
		Grace:       seconds(os.Args[3]),
	})
	for _, name := range os.Args[4:] {
		leasehold.NewQueue[[]byte, []byte](client, name).Handle(worker, handle)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	must(0, worker.Run(ctx))
}
