// This program runs cycles with the Go library. systems/other-languages.ts describes its input and output.
package main

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"leasehold"
)

const payloadBytes = 256

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func fill(client *leasehold.Client, jobs *leasehold.Queue[[]byte, any], callers, batch, count int) {
	var sent atomic.Int64
	var group sync.WaitGroup
	for i := 0; i < callers; i++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for end := int(sent.Add(int64(batch))); end <= count; end = int(sent.Add(int64(batch))) {
				var tasks []leasehold.TaskSpec
				for index := end - batch; index < end; index++ {
					tasks = append(tasks, jobs.Task(fmt.Appendf(nil, "%-*d", payloadBytes, index), nil))
				}
				_, err := client.EnqueueBatch(context.Background(), tasks...)
				check(err)
			}
		}()
	}
	group.Wait()
}

// drain returns once the last tasks have been deleted.
func drain(client *leasehold.Client, jobs *leasehold.Queue[[]byte, any], concurrency int, timesSeen []atomic.Int32) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	var seen atomic.Int64
	worker := leasehold.NewWorker(client, leasehold.WorkerOptions{Concurrency: concurrency})
	jobs.Handle(worker, func(_ context.Context, task *leasehold.Task[[]byte]) (any, error) {
		index, err := strconv.Atoi(string(bytes.TrimSpace(task.Payload)))
		check(err)
		timesSeen[index].Add(1)
		if int(seen.Add(1)) == len(timesSeen) {
			stop()
		}
		return nil, nil
	})
	check(worker.Run(ctx))
}

func main() {
	client, err := leasehold.NewClient(leasehold.Config{URL: os.Args[1]})
	check(err)
	jobs := leasehold.NewQueue[[]byte, any](client, "jobs")
	for {
		var callers, batch, count int
		if _, err := fmt.Scan(&callers, &batch, &count); err != nil {
			return
		}
		timesSeen := make([]atomic.Int32, count)
		started := time.Now()
		fill(client, jobs, callers, batch, count)
		// A handler takes one task, so the worker has a slot for each task of each caller's batch.
		drain(client, jobs, callers*batch, timesSeen)
		taken := time.Since(started)
		for index := range timesSeen {
			if times := timesSeen[index].Load(); times != 1 {
				log.Fatalf("task %d came out %d times", index, times)
			}
		}
		fmt.Println(taken.Seconds() * 1000)
	}
}
