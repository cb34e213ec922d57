package leasehold

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// A Reason says what kind of error an [Error] is. Test for one with [errors.Is]. Any reason that the server sends can be
// tested in the same way, as in errors.Is(err, leasehold.Reason("DISK_FULL")).
type Reason string

func (r Reason) Error() string { return string(r) }

// These are the reasons that programs most often tell apart.
const (
	ErrInvalidRequest   Reason = "INVALID_REQUEST"
	ErrUnauthenticated  Reason = "UNAUTHENTICATED"
	ErrPermissionDenied Reason = "PERMISSION_DENIED"
	ErrUnknownQueue     Reason = "UNKNOWN_QUEUE"
	ErrUnknownTask      Reason = "UNKNOWN_TASK"
	ErrUnknownWorkflow  Reason = "UNKNOWN_WORKFLOW"
	ErrUnknownSchedule  Reason = "UNKNOWN_SCHEDULE"
	ErrTaskExists       Reason = "TASK_ALREADY_EXISTS"
	ErrTombstonedTask   Reason = "TOMBSTONED_TASK"
	ErrWorkflowExists   Reason = "WORKFLOW_ALREADY_EXISTS"
	ErrTaskTooLarge     Reason = "TASK_TOO_LARGE"
	ErrStorageLimit     Reason = "STORAGE_LIMIT_EXCEEDED"
	ErrQuotaExceeded    Reason = "QUOTA_EXCEEDED"
	ErrOverloaded       Reason = "OVERLOADED"
	ErrLeaseExpired     Reason = "TASK_LEASE_EXPIRED"
	ErrTaskFailed       Reason = "TASK_FAILED"
	ErrTaskCancelled    Reason = "TASK_CANCELLED"
	ErrTaskSkipped      Reason = "TASK_SKIPPED"
	// ErrResultLost means that a task has completed, but its result could not be stored.
	ErrResultLost Reason = "RESULT_LOST"
	// ErrTransient means that no server could take the call in time, and that nothing was stored.
	ErrTransient Reason = "TRANSIENT_ERROR"
	// ErrOutcomeUnknown means that the call was sent and got no response, so it may have taken effect.
	ErrOutcomeUnknown Reason = "OUTCOME_UNKNOWN"
	// ErrUnimplemented means that the server is too old, or that the URL does not lead to a server.
	ErrUnimplemented Reason = "UNIMPLEMENTED"
	// ErrDeadlineExceeded means that a wait has run out of time. What it waited for goes on.
	ErrDeadlineExceeded Reason = "DEADLINE_EXCEEDED"
	// ErrCancelled means that the context was cancelled or the client closed. Nothing was stored, unless TaskName is set.
	ErrCancelled Reason = "CANCELLED"
)

// Error is the type of the errors that this package returns. If a context has ended the call, it wraps the context's error.
type Error struct {
	Reason Reason `json:"reason"`
	// Message starts with the reason.
	Message string `json:"message"`
	// TaskName is set on an error from waiting for a task, so that the caller can wait again or cancel the task.
	TaskName string `json:"-"`

	cause error
	// isInvalid says that the request itself is at fault, so that every repeat of it would be refused too.
	isInvalid bool
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns the error that caused this one, or nil.
func (e *Error) Unwrap() error { return e.cause }

// Is reports whether target is the error's [Reason].
func (e *Error) Is(target error) bool { return target == e.Reason }

// newError formats the message as [fmt.Errorf] does, so %w gives the error its cause.
func newError(reason Reason, format string, args ...any) *Error {
	detail := fmt.Errorf(format, args...)
	return &Error{Reason: reason, Message: fmt.Sprintf("%s: %s", reason, detail), cause: errors.Unwrap(detail)}
}

func invalid(format string, args ...any) error {
	return newError(ErrInvalidRequest, format, args...)
}

// withNote returns a changed copy of an [Error], because calls that fail together share the original.
func withNote(err error, format string, args ...any) error {
	if err == nil {
		return nil
	}
	changed := *err.(*Error)
	changed.Message += " (" + fmt.Sprintf(format, args...) + ")"
	return &changed
}

// detailOf returns an error's message without the reason.
func detailOf(err error) string {
	_, detail, _ := strings.Cut(err.Error(), ": ")
	return detail
}

func isAny(err error, reasons ...Reason) bool {
	for _, reason := range reasons {
		if errors.Is(err, reason) {
			return true
		}
	}
	return false
}

func isInvalid(err error) bool {
	var e *Error
	return errors.As(err, &e) && e.isInvalid
}

// isOutage reports whether a later attempt at the same call may succeed.
func isOutage(err error) bool { return isAny(err, ErrTransient, ErrOutcomeUnknown, ErrOverloaded) }

func isLeaseLost(err error) bool {
	return isAny(err, ErrLeaseExpired, ErrUnknownTask, ErrUnknownQueue, "INVALID_QUEUE_MODE")
}

type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

// Permanent marks a handler's error as one that no retry could cure, so that the task fails at once. It returns nil for nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return permanentError{err}
}

type retryLaterError struct{ delay time.Duration }

func (e retryLaterError) Error() string { return "the task is to run again in " + e.delay.String() }

// RetryLater returns an error with which a handler postpones its task. The attempt does not count. A negative
// delay is none, as for [time.Sleep].
func RetryLater(delay time.Duration) error { return retryLaterError{delay - min(delay, 0)} }
