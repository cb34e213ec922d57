package leasehold

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"
)

// afterEntriesPerCall is the server's limit on the keys in all the After lists of one call.
const afterEntriesPerCall = 10_000

// A State says where a workflow stands.
type State string

// These are the states of a workflow.
const (
	Running   State = "RUNNING"
	Completed State = "COMPLETED"
	Failed    State = "FAILED"
	Cancelled State = "CANCELLED"
)

// UnmarshalText accepts the API's names, such as WORKFLOW_STATE_RUNNING, as well as the short ones.
func (s *State) UnmarshalText(text []byte) error {
	*s = State(text[strings.LastIndex(string(text), "_")+1:])
	return nil
}

// WorkflowSpec describes a new workflow. Every field is optional.
type WorkflowSpec struct {
	// Name defaults to a generated name.
	Name  string
	Tasks []WorkflowTask
	// OnFinish is released once when the workflow has finished, in whatever way.
	OnFinish TaskSpec
	// Open keeps the workflow from finishing until [Workflow.Close] is called. Its tasks run meanwhile.
	Open bool
	// Keep is how long the finished workflow and its results are kept. The default is 7 days.
	Keep time.Duration
}

// A WorkflowTask is a task to add to a workflow.
type WorkflowTask struct {
	// Key names the task within the workflow.
	Key  string
	Task TaskSpec
	// After has the keys of earlier tasks. This one runs when they have completed, and is skipped if one of them does not.
	After []string
	// Always makes the task run once those in After have ended in any way.
	Always bool
}

// WorkflowInfo describes a stored workflow. Its counts leave OnFinish out.
type WorkflowInfo struct {
	Name                                         string
	State                                        State
	Total, Completed, Failed, Cancelled, Skipped int
	Open                                         bool
	Created, FinishedAt                          time.Time
}

// A Workflow is a handle on a named set of tasks.
type Workflow struct {
	Name   string
	client *Client
}

// Workflow returns a handle on a workflow. It makes no call.
func (c *Client) Workflow(name string) *Workflow { return &Workflow{name, c} }

// CreateWorkflow stores a workflow. A large one takes several calls, and is cancelled if one of the later calls fails.
func (c *Client) CreateWorkflow(ctx context.Context, spec WorkflowSpec) (_ *Workflow, err error) {
	trace := c.newTrace()
	defer func() { trace.end(err) }()
	calls, err := splitIntoCalls(ctx, trace, spec.Tasks)
	if err != nil {
		return nil, err
	}
	message := object{"name": spec.Name, "tasks": calls[0], "open": spec.Open || len(calls) > 1, "requestId": newRequestID()}
	if spec.Keep != 0 {
		message["keep"] = duration(spec.Keep)
	}
	if spec.OnFinish.queue != "" {
		task, err := trace.prepare(ctx, spec.OnFinish)
		if err != nil {
			return nil, withNote(err, "OnFinish")
		}
		message["onFinish"] = queuedTask{spec.OnFinish.queue, task}
	}
	var response struct{ Workflow WorkflowInfo }
	if err := c.Call(ctx, "WorkflowService/CreateWorkflow", message, &response); err != nil {
		return nil, err
	}
	w := c.Workflow(response.Workflow.Name)
	if err := w.add(ctx, calls[1:], len(calls[0]), !spec.Open); err != nil {
		// The caller's context is left out, because it may be what has ended the upload.
		if _, failure := w.Cancel(context.Background()); failure != nil {
			return nil, withNote(err, "workflow %s could not be cancelled: %v", w.Name, failure)
		}
		return nil, withNote(err, "workflow %s has been cancelled", w.Name)
	}
	return w, nil
}

// splitIntoCalls encodes the tasks, and divides them into at least one list that fits a call.
func splitIntoCalls(ctx context.Context, trace *sendTrace, tasks []WorkflowTask) ([][]json.RawMessage, error) {
	calls := [][]json.RawMessage{nil}
	size, afterEntries := 0, 0
	// The server sees a repeated key only within one call, and takes it for a harmless repeat across calls.
	keys := make(map[string]bool, len(tasks))
	for i, task := range tasks {
		message, err := trace.prepare(ctx, task.Task)
		if keys[task.Key] {
			err = invalid("two tasks have the key %q", task.Key)
		}
		if err != nil {
			return nil, withNote(err, "tasks[%d]", i)
		}
		body := marshal(object{"key": task.Key, "queue": task.Task.queue, "task": message, "after": task.After, "always": task.Always})
		keys[task.Key] = true
		size, afterEntries = size+len(body), afterEntries+len(task.After)
		if count := len(calls[len(calls)-1]); count > 0 && (count == batchItems || size > batchBytes || afterEntries > afterEntriesPerCall) {
			calls, size, afterEntries = append(calls, nil), len(body), len(task.After)
		}
		calls[len(calls)-1] = append(calls[len(calls)-1], body)
	}
	return calls, nil
}

func (w *Workflow) add(ctx context.Context, calls [][]json.RawMessage, stored int, closesAtEnd bool) error {
	for i, tasks := range calls {
		_, err := w.call(ctx, "AddWorkflowTasks", object{"tasks": tasks, "close": closesAtEnd && i == len(calls)-1})
		if err != nil && stored > 0 {
			return withNote(err, "counting from tasks[%d], as those before it were stored", stored)
		} else if err != nil {
			return err
		}
		stored += len(tasks)
	}
	return nil
}

// Add adds tasks to a workflow that has not finished. A key that exists changes nothing, so a handler may repeat the call.
func (w *Workflow) Add(ctx context.Context, tasks ...WorkflowTask) (err error) {
	trace := w.client.newTrace()
	defer func() { trace.end(err) }()
	calls, err := splitIntoCalls(ctx, trace, tasks)
	if err != nil {
		return err
	}
	return w.add(ctx, calls, 0, false)
}

// Close lets an open workflow finish.
func (w *Workflow) Close(ctx context.Context) (WorkflowInfo, error) {
	return w.call(ctx, "AddWorkflowTasks", object{"close": true})
}

// Get reads the workflow.
func (w *Workflow) Get(ctx context.Context) (WorkflowInfo, error) {
	return w.call(ctx, "GetWorkflow", object{})
}

// Wait returns when the workflow has finished in any way, so look at its State. It waits for as long as ctx allows.
func (w *Workflow) Wait(ctx context.Context) (info WorkflowInfo, err error) {
	err = w.client.poll(ctx, "workflow "+w.Name, func() (bool, error) {
		info, err = w.call(ctx, "GetWorkflow", object{"wait": duration(pollWait)})
		return err == nil && info.State != Running, err
	})
	return info, err
}

// Cancel cancels the workflow's live tasks, and releases OnFinish.
func (w *Workflow) Cancel(ctx context.Context) (WorkflowInfo, error) {
	return w.call(ctx, "CancelWorkflow", object{})
}

// Retry runs the workflow's failed tasks again, and then those that were skipped because of them.
func (w *Workflow) Retry(ctx context.Context) (WorkflowInfo, error) {
	return w.call(ctx, "RetryWorkflow", object{})
}

// Results returns the results of the completed tasks, by key. It fails with [ErrResultLost] rather than give only a part.
func (w *Workflow) Results(ctx context.Context) (map[string]Data, error) { return w.results(ctx, "") }

func (w *Workflow) results(ctx context.Context, before string) (map[string]Data, error) {
	results := map[string]Data{}
	message := object{"name": w.Name, "before": before, "state": "TASK_STATE_COMPLETED", "results": true, "pageSize": batchItems}
	for message["pageToken"] != "" {
		var page struct {
			NextPageToken string
			Tasks         []struct {
				Name, WorkflowKey, ResultError string
				Result                         Data
			}
		}
		if err := w.client.Call(ctx, "WorkflowService/ListWorkflowTasks", message, &page); errors.Is(err, ErrUnknownWorkflow) {
			return nil, newError(ErrResultLost, "the workflow has been dropped, or never existed: %w", err)
		} else if err != nil {
			return nil, err
		}
		for _, task := range page.Tasks {
			if task.ResultError != "" {
				return nil, resultLost(task.Name, task.ResultError)
			}
			results[task.WorkflowKey] = task.Result
		}
		message["pageToken"] = page.NextPageToken
	}
	return results, nil
}

func (w *Workflow) call(ctx context.Context, method string, message object) (WorkflowInfo, error) {
	message["name"] = w.Name
	var response struct{ Workflow WorkflowInfo }
	err := w.client.Call(ctx, "WorkflowService/"+method, message, &response)
	return response.Workflow, err
}
