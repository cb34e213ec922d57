package leasehold

import (
	"context"
	"time"
)

// A Schedule says when the server enqueues a task.
type Schedule struct {
	// Name is unique within the queue.
	Name string
	// Cron is crontab's five fields, six with the seconds first, or a name such as "@daily".
	Cron string
	// Timezone is a zone such as "Europe/Paris". The default is UTC.
	Timezone string
	// Paused pauses or resumes the schedule. If it is nil, the schedule stays as it was.
	Paused *bool
	// Without AllowOverlap, a run is skipped while the task of the last run is live.
	AllowOverlap bool
	// Runs that were missed while no server was up make one run, or none with SkipMissed.
	SkipMissed bool
}

// ScheduleInfo describes a stored schedule.
type ScheduleInfo struct {
	Schedule
	NextRuns []time.Time
	// LastRun and LastTask belong to the latest run that enqueued a task.
	LastRun     time.Time
	LastTask    string
	SkippedRuns int64 `json:"skippedRuns,string"`
	// WaitingReason says why the schedule is not enqueueing. It is empty if the schedule only waits for its time.
	WaitingReason string
}

// PutSchedule creates or replaces a schedule that enqueues this payload. It leaves the next run alone unless the times have
// changed, so every process may call it at every start. The options may be nil.
func (q *Queue[P, R]) PutSchedule(ctx context.Context, schedule Schedule, payload P, options *TaskOptions) (ScheduleInfo, error) {
	// The task is not traced, so that each run starts a trace of its own.
	task := q.Task(payload, options)
	if task.err != nil {
		return ScheduleInfo{}, task.err
	}
	return q.scheduleCall(ctx, "PutSchedule", object{"schedule": object{
		"queue": q.name, "name": schedule.Name, "cron": schedule.Cron, "timezone": schedule.Timezone, "task": task.message,
		"paused": schedule.Paused, "allowOverlap": schedule.AllowOverlap, "skipMissed": schedule.SkipMissed,
	}})
}

// GetSchedule reads a schedule.
func (q *Queue[P, R]) GetSchedule(ctx context.Context, name string) (ScheduleInfo, error) {
	return q.scheduleCall(ctx, "GetSchedule", object{"queue": q.name, "name": name})
}

// DeleteSchedule deletes a schedule. The tasks that it has enqueued stay.
func (q *Queue[P, R]) DeleteSchedule(ctx context.Context, name string) error {
	_, err := q.scheduleCall(ctx, "DeleteSchedule", object{"queue": q.name, "name": name})
	return err
}

func (q *Queue[P, R]) scheduleCall(ctx context.Context, method string, message object) (ScheduleInfo, error) {
	var response struct{ Schedule ScheduleInfo }
	err := q.client.Call(ctx, "ScheduleService/"+method, message, &response)
	return response.Schedule, err
}
