package leasehold

import (
	"encoding/json"
	"strings"
	"time"
	"unicode/utf8"
)

const payloadBytes = 1 << 20

// TaskOptions holds the optional settings of a new task. The server checks their limits.
type TaskOptions struct {
	// Name must be unique in the queue while the task is stored, and for 9 days after. The default is a generated name.
	Name string `json:"name,omitempty"`
	// Tag groups related tasks, such as those of one customer.
	Tag string `json:"tag,omitempty"`
	// Namespace is a label that is handed to the worker.
	Namespace string `json:"namespace,omitempty"`
	// Priority is from -9 to 9. Among due tasks, the highest goes first.
	Priority int32 `json:"priority,omitempty"`
	// Delay and ETA are two ways to say when the task is due. The default is now.
	Delay time.Duration `json:"-"`
	ETA   time.Time     `json:"-"`
	// While a task with the same DedupKey waits, this one is dropped, or with ReplaceDuplicate takes its place.
	DedupKey         string `json:"dedupKey,omitempty"`
	ReplaceDuplicate bool   `json:"-"`
	// Keep is how long the finished task and its result are kept. The default is the queue's, and a negative value keeps nothing.
	Keep time.Duration `json:"-"`
	// Metadata is handed to the worker beside the payload.
	Metadata map[string]string `json:"metadata,omitempty"`
	// Retry replaces the queue's retry parameters as a whole.
	Retry *Retry `json:"-"`

	// The remaining fields are for push queues. Give either a path in URL, or a full URL in HTTPURL.
	URL     string `json:"url,omitempty"`
	HTTPURL string `json:"httpUrl,omitempty"`
	// Method is an HTTP method, such as http.MethodPut. The default is POST.
	Method  string            `json:"method,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
	// Target is the service that gets the request.
	Target string `json:"target,omitempty"`
	// DispatchDeadline is how long one request may take.
	DispatchDeadline time.Duration `json:"-"`
}

// Retry says how often and how soon a task is tried again. A zero field takes the server's default.
type Retry struct {
	// MaxAttempts includes the first attempt. The default is no limit.
	MaxAttempts            int32
	MinBackoff, MaxBackoff time.Duration
}

// A TaskSpec is a task that is ready to be part of a batch, a workflow or a schedule. [Queue.Task] makes one.
type TaskSpec struct {
	queue   string
	message taskMessage
	// err is returned by the call that the task is given to, so that a list of tasks can be written as one expression.
	err error
}

// A taskMessage adds to the options what the API wants in another form.
type taskMessage struct {
	TaskOptions
	Payload          []byte   `json:"payload,omitempty"`
	Countdown        duration `json:"countdown,omitempty"`
	ETA              string   `json:"eta,omitempty"`
	OnDuplicate      string   `json:"onDuplicate,omitempty"`
	Keep             string   `json:"keep,omitempty"`
	Retry            object   `json:"retry,omitempty"`
	DispatchDeadline duration `json:"dispatchDeadline,omitempty"`
	PushDefaults     object   `json:"pushDefaults,omitempty"`
}

// Task prepares a task for a batch, a workflow or a schedule. The options may be nil.
func (q *Queue[P, R]) Task(payload P, options *TaskOptions) TaskSpec {
	o := *orDefault(options, &TaskOptions{})
	m := taskMessage{TaskOptions: o, Countdown: duration(o.Delay), DispatchDeadline: duration(o.DispatchDeadline)}
	// A caller may change its maps for the next task of a list.
	m.Metadata, m.Headers = merged(o.Metadata), merged(o.Headers)
	if _, isRaw := rawBytes(payload); !isRaw {
		m.PushDefaults = object{"contentType": "application/json"}
	}
	if !o.ETA.IsZero() {
		m.ETA = o.ETA.UTC().Format(time.RFC3339Nano)
	}
	if o.Keep != 0 {
		m.Keep = duration(o.Keep - min(o.Keep, 0)).String()
	}
	if o.ReplaceDuplicate {
		m.OnDuplicate = "ON_DUPLICATE_REPLACE"
	}
	if o.Method != "" {
		m.Method = "HTTP_METHOD_" + strings.ToUpper(o.Method)
	}
	if r := o.Retry; r != nil {
		m.Retry = object{}
		if r.MaxAttempts < 0 {
			return TaskSpec{q.name, m, invalid("Retry.MaxAttempts must not be negative")}
		} else if r.MaxAttempts > 0 {
			m.Retry["taskRetryLimit"] = r.MaxAttempts - 1
		}
		for field, backoff := range map[string]time.Duration{"minBackoffSeconds": r.MinBackoff, "maxBackoffSeconds": r.MaxBackoff} {
			if backoff != 0 {
				m.Retry[field] = backoff.Seconds()
			}
		}
	}
	var err error
	if m.Payload, err = encode(payload, "the payload"); len(m.Payload) > payloadBytes {
		// The upload would hold up the client's other enqueues, only to be refused.
		err = newError(ErrTaskTooLarge, "the payload is %d bytes; the limit is %d (1 MiB)", len(m.Payload), payloadBytes)
	} else if err == nil {
		err = checkText(o)
	}
	return TaskSpec{q.name, m, err}
}

// checkText refuses invalid UTF-8, which encoding/json would replace without a word. Two tags could so become one.
func checkText(o TaskOptions) error {
	texts := map[string]string{"Tag": o.Tag, "DedupKey": o.DedupKey, "URL": o.URL, "HTTPURL": o.HTTPURL}
	for key, value := range o.Metadata {
		texts["Metadata"] += " " + key + " " + value
	}
	for field, text := range texts {
		if !utf8.ValidString(text) {
			return invalid("TaskOptions.%s must be valid UTF-8", field)
		}
	}
	return nil
}

func merged(sources ...map[string]string) map[string]string {
	all := map[string]string{}
	for _, source := range sources {
		for key, value := range source {
			all[key] = value
		}
	}
	return all
}

// Data is a payload, a result or a task's progress, as it is stored.
type Data []byte

// Decode reads the data as JSON into the value that target points to, or copies it if that is a []byte or a Data. Empty
// data leaves the value as it is.
func (d Data) Decode(target any) error {
	switch raw := target.(type) {
	case *[]byte:
		*raw = append([]byte(nil), d...)
	case *Data:
		*raw = append(Data(nil), d...)
	default:
		if err := json.Unmarshal(d, target); err != nil && len(d) > 0 {
			return invalid("the data cannot be decoded into %T: %w", target, err)
		}
	}
	return nil
}

// rawBytes returns the bytes of a value that does not travel as JSON.
func rawBytes(value any) (_ []byte, isRaw bool) {
	if data, isData := value.(Data); isData || value == nil {
		return data, true
	}
	bytes, isRaw := value.([]byte)
	return bytes, isRaw
}

func encode(value any, name string) ([]byte, error) {
	if bytes, isRaw := rawBytes(value); isRaw {
		return append([]byte{}, bytes...), nil
	}
	bytes, err := json.Marshal(value)
	if err != nil {
		return nil, invalid("%s cannot be encoded as JSON: %w", name, err)
	}
	return bytes, nil
}
