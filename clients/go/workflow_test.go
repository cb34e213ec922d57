package leasehold

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
)

func sumOfResults(ctx context.Context, task *Task[int]) (int, error) {
	results, err := task.Results(ctx)
	sum := task.Payload
	for _, result := range results {
		var part int
		must(0, result.Decode(&part))
		sum += part
	}
	return sum, err
}

func numbered(queue *Queue[int, int], count int) (tasks []WorkflowTask, keys []string) {
	for i := 0; i < count; i++ {
		keys = append(keys, fmt.Sprint("part-", i))
		tasks = append(tasks, WorkflowTask{Key: keys[i], Task: queue.Task(1, nil)})
	}
	return tasks, keys
}

func TestAWorkflowOfSeveralCalls(t *testing.T) {
	client := connect(t, Config{})
	parts, totals := newQueue[int, int](t, client), newQueue[int, int](t, client)
	work(t, parts, WorkerOptions{Concurrency: 50}, func(context.Context, *Task[int]) (int, error) { return 1, nil })
	work(t, totals, WorkerOptions{}, sumOfResults)
	tasks, keys := numbered(parts, 1100)
	ctx := within(t, testPatience)
	flow := must(client.CreateWorkflow(ctx, WorkflowSpec{
		Tasks:    append(tasks, WorkflowTask{Key: "total", Task: totals.Task(0, nil), After: keys[50:]}),
		OnFinish: totals.Task(0, &TaskOptions{Name: "end"}),
	}))
	info := must(flow.Wait(ctx))
	equal(t, []any{info.State, info.Total, info.Completed}, []any{Completed, 1101, 1101})
	equal(t, string(must(flow.Results(ctx))["total"]), "1050")
	equal(t, must(totals.Wait(ctx, "end")), 1100+1050)
}

func TestAWorkflowThatCannotBeStoredWholeIsCancelled(t *testing.T) {
	client := connect(t, Config{})
	queue := newQueue[int, int](t, client)
	tasks, _ := numbered(queue, 1000)
	spec := WorkflowSpec{Name: queue.name, Tasks: append(tasks, tasks[0])}
	failsWith(t, errorOf(client.CreateWorkflow(background, spec)), ErrInvalidRequest, `two tasks have the key "part-0" (tasks[1000])`)
	spec.Tasks[1000] = WorkflowTask{Key: "last", Task: queue.Task(1, nil), After: []string{"missing"}}
	failsWith(t, errorOf(client.CreateWorkflow(background, spec)), ErrInvalidRequest, "has been cancelled")
	equal(t, must(client.Workflow(queue.name).Wait(within(t, testPatience))).State, Cancelled)
	failsWith(t, errorOf(client.Workflow("missing").Results(background)), ErrResultLost, "never existed")
}

func TestAWorkflowGrowsFailsAndIsRepaired(t *testing.T) {
	client := connect(t, Config{})
	queue := newQueue[int, int](t, client)
	var isRepaired atomic.Bool
	work(t, queue, WorkerOptions{}, func(ctx context.Context, task *Task[int]) (int, error) {
		if !isRepaired.Load() {
			return 0, Permanent(errors.New("not yet"))
		}
		return sumOfResults(ctx, task)
	})
	ctx := within(t, testPatience)
	flow := must(client.CreateWorkflow(ctx, WorkflowSpec{Open: true}))
	second := WorkflowTask{Key: "b", Task: queue.Task(2, &TaskOptions{Name: "b"}), After: []string{"a"}}
	equal(t, flow.Add(ctx, WorkflowTask{Key: "a", Task: queue.Task(1, nil)}, second), nil)
	equal(t, must(flow.Get(ctx)).Open, true)
	must(flow.Close(ctx))
	equal(t, must(flow.Wait(ctx)).State, Failed)
	failsWith(t, errorOf(queue.Wait(ctx, "b")), ErrTaskSkipped, "")
	isRepaired.Store(true)
	must(flow.Retry(ctx))
	equal(t, must(flow.Wait(ctx)).State, Completed)
	equal(t, must(flow.Results(ctx)), map[string]Data{"a": Data("1"), "b": Data("3")})
}

func TestSchedules(t *testing.T) {
	queue := newQueue[string, any](t, connect(t, Config{}))
	paused := true
	nightly := Schedule{Name: "nightly", Cron: "0 3 * * *", Timezone: "Europe/Paris", Paused: &paused}
	equal(t, len(must(queue.PutSchedule(background, nightly, "report", nil)).NextRuns), 3)
	again := nightly
	again.Paused = nil
	equal(t, must(queue.PutSchedule(background, again, "report", nil)).Schedule, nightly)
	for i := 0; i < 2; i++ {
		equal(t, queue.client.Call(background, "ScheduleService/RunSchedule", object{"queue": queue.name, "name": "nightly"}, nil), nil)
	}
	equal(t, queue.payloads(), []string{`"report"`})
	stored := must(queue.GetSchedule(background, "nightly"))
	equal(t, []any{queue.stored(stored.LastTask).State, stored.SkippedRuns}, []any{due, int64(1)})
	equal(t, queue.DeleteSchedule(background, "nightly"), nil)
	failsWith(t, errorOf(queue.GetSchedule(background, "nightly")), ErrUnknownSchedule, "")
	failsWith(t, errorOf(queue.PutSchedule(background, Schedule{Name: "bad", Cron: "often"}, "", nil)), ErrInvalidRequest, "cron")
}
